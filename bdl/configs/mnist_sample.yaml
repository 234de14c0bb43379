# MNIST: a 784-400-400-10 MLP, by bdl.sample, which is given only its budget.
name: mnist_sample
seed_everything: 0
data:
  dataset: mnist
  val_size: 2000
model:
  network: mlp
  input_mean: 0.131
sample:
  epochs: 20

# Fashion-MNIST: a 784-400-400-10 MLP, by bdl.sample, which is given only its budget.
name: fashion_sample
seed_everything: 0
data:
  dataset: fashion
  val_size: 2000
model:
  network: mlp
  input_mean: 0.286
sample:
  epochs: 20

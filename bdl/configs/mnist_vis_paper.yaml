# MNIST: VIS-5-10 as published. Its objective is not a bound; mnist_vis.yaml is the better model.
name: mnist_vis_paper
seed_everything: 0
data:
  dataset: mnist
  binarize: sample
  batch_size: 128
  val_size: 2000
autoencoder:
  refine_steps: 5
  test_steps: 10
  particles: 5
  entropy: particle
  dynamics: sgd
  step_size: 1e-3
  learn_step_size: false
  precondition: false
  data_init: false
optimizer:
  class_path: torch.optim.Adam
  init_args:
    lr: 1e-3
    fused: true
trainer:
  accelerator: auto
  max_epochs: 10

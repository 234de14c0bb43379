name: tiny
seed_everything: 3
data: {dataset: fashion_sample, batch_size: 500, val_size: 100}
model: {hidden: [1]}
optimizer:
  class_path: bdl.optim.SGHMC
  init_args:
    lr: 5e-2
    prior_std: 1
collect: {burn_in: 4, thin: 3}
trainer: {max_epochs: 2, log_every_n_steps: 2}

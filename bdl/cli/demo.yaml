name: demo
seed_everything: 0
data: {dataset: fashion_sample, batch_size: 100, val_size: 200}
model: {hidden: [200, 200], input_mean: 0.286, input_std: 0.353}
optimizer:
  class_path: bdl.optim.SGHMC
  init_args: {lr: 0.02, momentum: 0.9, prior_std: 0.1}
collect: {burn_in: 480, thin: 48}
evaluate: {figure_interval: 100}
trainer: {max_epochs: 50, check_val_every_n_epoch: 2}

name: demo
seed_everything: 0
data: {dataset: fashion_sample, batch_size: 100, val_size: 200}
model: {hidden: [200, 200], input_mean: 0.286, input_std: 0.353}
optimizer:
  class_path: bdl.optim.SGHMC
  # With so few images, temperature 1 is about 1.5 points less accurate on validation data.
  init_args: {lr: 0.02, momentum: 0.9, prior_std: 0.2, temperature: 0.1}
collect: {burn_in: 384, thin: 48}
evaluate: {figure_interval: 100}
trainer: {max_epochs: 40, check_val_every_n_epoch: 2}

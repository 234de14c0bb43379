name: vi
seed_everything: 3
data: {dataset: fashion_sample, batch_size: 500, val_size: 100}
model: {hidden: [1]}
variational: {prior_std: 0.5, num_samples: 4}
optimizer: {class_path: torch.optim.Adam, init_args: {lr: 1e-2}}
trainer: {max_epochs: 2, log_every_n_steps: 5}

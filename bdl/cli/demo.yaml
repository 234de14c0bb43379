# The shipped config fashion_sample, on the images inside the package.
name: demo
seed_everything: 0
data: {dataset: fashion_sample, val_size: 200}
model: {input_mean: 0.286}
sample: {epochs: 20}

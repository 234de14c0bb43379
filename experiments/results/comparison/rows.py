"""What is compared."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    label: str
    config: str
    seeds: int = 1
    flags: tuple[str, ...] = ()
    variant: str = ""  # names the folders of a row that changes its config by flags
    merged: bool = False  # the seeds form one deep ensemble

    @property
    def dataset(self) -> str:
        return self.config.partition("_")[0]

    def run_names(self) -> list[str]:
        stem = f"{self.config}_{self.variant}" if self.variant else self.config
        return [f"{stem}_seed{seed}" for seed in range(self.seeds)]


# The colder temperature and step size with the least validation NLL, on either data set.
COLDER = {
    "SGLD": (0.01, 0.5),
    "SGRLD": (0.1, 0.6),
    "SGHMC": (0.01, 0.1),
    "SGNHT": (0.1, 0.2),
    "SGRHMC": (0.01, 0.06),
}
SHORT = ("--trainer.max_epochs=20", "--collect.burn_in=2320", "--collect.thin=145")
# The long chain without its noise: SGD with warm restarts, at the same cost.
NO_NOISE = ("--optimizer.temperature=0",)


def _mlp_rows(dataset: str) -> list[Row]:
    rows = [
        Row("SGD", f"{dataset}_sgd", 3),
        Row("Adam", f"{dataset}_adam"),
        Row("Deep ensemble of five", f"{dataset}_sgd", 5, merged=True),
        Row("Snapshot ensemble", f"{dataset}_sghmc_cold", 3, NO_NOISE, "snapshots"),
        Row("Mean-field VI", f"{dataset}_vi"),
    ]
    for name, (temperature, lr) in COLDER.items():
        options = {"temperature": temperature, "lr": lr, "prior_std": 0.3}
        colder = (*SHORT, *(f"--optimizer.{key}={value}" for key, value in options.items()))
        config = f"{dataset}_{name.lower()}"
        rows += [
            Row(name, config, 3 if name == "SGHMC" else 1),
            Row(name, config, flags=colder, variant="colder"),
        ]
    return [
        *rows,
        Row("Cyclical SGHMC", f"{dataset}_sghmc_cyclical"),
        Row("Cyclical SGHMC, long", f"{dataset}_sghmc_cold", 3),
    ]


TABLES = {
    "mnist": _mlp_rows("mnist"),
    "fashion": _mlp_rows("fashion"),
    "lenet": [Row("Cyclical SGHMC", "fashion_lenet_sghmc_cold")],
}

"""Correct ways to run Opacus under Lightning."""

from typing import Any

import lightning
import pytorch_lightning
import torch
from opacus import PrivacyEngine
from opacus.data_loader import DPDataLoader
from opacus.lightning import DPLightningDataModule
from torch import nn
from torch.utils.data import DataLoader

from tests.catalogue.frameworks.common import (
    CLIP,
    SIGMA,
    SplitPoissonSampler,
    network,
    plain_loader,
    records,
)

PRIVACY = {"noise_multiplier": SIGMA, "max_grad_norm": CLIP}


class WithDataModule(pytorch_lightning.LightningModule):
    """As in Opacus's own example: the module makes itself private, and a data module samples."""

    def __init__(self) -> None:
        super().__init__()
        self.network, self.engine = network(), PrivacyEngine(accountant="rdp")

    def configure_optimizers(self) -> Any:
        source: Any = self.trainer.fit_loop._data_source
        return self.engine.make_private(
            module=self,
            optimizer=torch.optim.SGD(self.parameters(), lr=0.1),
            data_loader=source.dataloader(),
            **PRIVACY,
        )[1]

    def training_step(self, batch: Any, batch_idx: int) -> Any:
        loss = nn.functional.cross_entropy(self.network(batch["input"]), batch["label"])
        self.log("loss", loss, on_step=False, on_epoch=True)
        return loss


class Data(pytorch_lightning.LightningDataModule):
    def train_dataloader(self) -> DataLoader:
        return plain_loader()


class MadePrivateBefore(lightning.LightningModule):
    """It is handed what ``make_private`` returned, and never sees the engine."""

    def __init__(self, loader: DataLoader | None = None, **privacy: Any) -> None:
        super().__init__()
        model = network()
        self.network, self.optimizer, *self.criterion, self.loader = PrivacyEngine(
            accountant="rdp"
        ).make_private(
            module=model,
            optimizer=torch.optim.AdamW(model.parameters()),
            data_loader=loader or plain_loader(),
            **PRIVACY | privacy,
        )

    def configure_optimizers(self) -> Any:
        scheduler = torch.optim.lr_scheduler.ExponentialLR(self.optimizer, 0.99)
        return [self.optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def train_dataloader(self) -> DataLoader:
        return self.loader

    def training_step(self, batch: Any) -> Any:
        return {"loss": nn.functional.cross_entropy(self.network(batch["input"]), batch["label"])}


class ManualGhost(MadePrivateBefore):
    """Ghost clipping's loss is no tensor, so the step must optimise by hand."""

    def __init__(self) -> None:
        super().__init__(grad_sample_mode="ghost")
        self.automatic_optimization = False

    def training_step(self, batch: Any) -> None:
        optimizer: Any = self.optimizers()
        scheduler: Any = self.lr_schedulers()
        optimizer.zero_grad()
        self.manual_backward(self.criterion[0](self.network(batch["input"]), batch["label"]))
        optimizer.step()
        scheduler.step()


class NewLoaderEachEpoch(MadePrivateBefore):
    def train_dataloader(self) -> DataLoader:
        return DPDataLoader.from_data_loader(plain_loader())


def fit(module: Any, *, data: Any = None, ckpt_path: Any = None, **settings: Any) -> Any:
    """Train quietly, and return the trainer."""
    package: Any = lightning if isinstance(module, lightning.LightningModule) else pytorch_lightning
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = package.Trainer(**dict.fromkeys(quiet, False) | {"devices": 1} | settings)
    trainer.fit(module, datamodule=data, ckpt_path=ckpt_path, weights_only=True)
    return trainer


def _accumulating(**settings: Any) -> Any:
    loader = DataLoader(records(), batch_sampler=SplitPoissonSampler(2))
    module = MadePrivateBefore(loader, poisson_sampling=False)
    return fit(module, accumulate_grad_batches=2, **settings)


# Each takes ``callbacks`` and ``max_steps``.
SETUPS: dict[str, Any] = {
    "DPLightningDataModule": lambda **settings: fit(
        WithDataModule(), data=DPLightningDataModule(Data()), **settings
    ),
    "make_private before fit, bf16-mixed": lambda **settings: fit(
        MadePrivateBefore(), precision="bf16-mixed", **settings
    ),
    "manual optimisation, ghost clipping": lambda **settings: fit(ManualGhost(), **settings),
    "accumulate_grad_batches": _accumulating,
    "a new loader each epoch": lambda **settings: fit(
        NewLoaderEachEpoch(), reload_dataloaders_every_n_epochs=1, **settings
    ),
}

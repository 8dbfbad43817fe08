import pytest

from fdp_torch.integrations import lightning, transformers
from tests.catalogue.frameworks import lightning_setups, transformers_setups
from tests.catalogue.passive import ending, seed_everything

SETUPS = {
    f"{module.__name__.rpartition('.')[2]}: {name}": (module.AuditCallback, train)
    for module, setups in ((lightning, lightning_setups), (transformers, transformers_setups))
    for name, train in setups.SETUPS.items()
}


@pytest.mark.parametrize("name", SETUPS)
def test_a_callback_leaves_the_training_bit_for_bit_as_it_is(name):
    (kind, train), endings = SETUPS[name], []
    audit = kind(report_dir=False, look_every=1000)
    for callbacks in [], [audit]:
        seed_everything(0)
        trainer = train(callbacks=callbacks, max_steps=10)
        model = getattr(trainer, "lightning_module", trainer.model)
        endings.append(ending(model.state_dict().values()))
    assert endings[0] == endings[1]
    assert {e.check: e.status for e in audit.report.coverage}["sensitivity"] == "passed"

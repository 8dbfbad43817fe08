"""Tokens and passwords in a command are masked, and nothing else is."""

import shlex

import pytest

from fdp_torch.runtime.masking import mask_secrets


@pytest.mark.parametrize(
    ("words", "shown"),
    [
        (["--hf-token", "S3CRET", "--lr", "1"], "--hf-token *** --lr 1"),
        (["--password", "S3CRET and 'S3CRET'"], "--password ***"),
        (["--password", "-S3CRET"], "--password ***"),
        (["--apiKey=S3CRET"], "--apiKey=***"),
        (["+store.secret=S3CRET, S3CRET&S3CRET"], "'+store.secret=***'"),
        (["env", "WANDB_API_KEY=S3CRET", "python"], "env WANDB_API_KEY=*** python"),
        (["--db", "postgresql://ann:S3CRET@S3CRET@db/x"], "--db postgresql://ann:***@db/x"),
        (["https://S3CRET@git.example/x.git"], "https://***@git.example/x.git"),
        (["https://x.example/a?v=1&sig=S3CRET&b=2"], "'https://x.example/a?v=1&sig=***&b=2'"),
        (["--dsn", "Server=a;Pwd=S3CRET;Port=1"], "--dsn 'Server=a;Pwd=***;Port=1'"),
        (['{"token": "S3CRET S3CRET", "n": 1}'], """'{"token": ***, "n": 1}'"""),
        (["-H", "Authorization: Bearer S3CRET"], "-H 'Authorization: Bearer ***'"),
        (["bash", "-c", "python a.py --token S3CRET -v"], "bash -c 'python a.py --token *** -v'"),
        (["login", "hf_" + "S3CRET" * 6], "login ***"),
    ],
)
def test_a_secret_is_masked_however_it_is_passed(words, shown):
    assert mask_secrets(shlex.join(words)) == shown
    assert mask_secrets(shown) == shown


@pytest.mark.parametrize(
    "command",
    [
        "train.py --max_tokens 512 --tokenizer gpt2 --pad_token '<pad>' --eos_token=END",
        "train.py --use_auth_token --bypass 3 --label_key text --token_file ~/.token",
        "fdp-train audit.passive=true seed=3 'claim.pair=[1, 1e-5]' read.key=losses",
        "train.py --data hf_datasets/sk-learn_examples_of_many_kinds s3://bucket/a@1",
        r"python  C:\runs\it's.py ssh://git@host/x",
    ],
)
def test_the_rest_of_a_command_stays_as_it_was_typed(command):
    assert mask_secrets(command) == command

"""Scripts that train on a data file: those whose preprocessing leaks, and correct ones like them.

Each reads its files from the working folder, where `write_files` has put them.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.parquet
import torch
from opacus import PrivacyEngine
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import CountVectorizer, HashingVectorizer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import train_test_split
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import (
    LabelEncoder,
    MinMaxScaler,
    Normalizer,
    OneHotEncoder,
    StandardScaler,
)
from sklearn.utils import resample
from sklearn.utils.class_weight import compute_class_weight
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, Dataset, TensorDataset, random_split

LABS = ["lab1", "lab2", "lab3", "lab4"]
WARDS = ["maternity", "oncology", "surgery"]


def records(count: int, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.uniform(1, 99, (count, len(LABS))).round(2), columns=LABS)
    table.insert(0, "patient", np.arange(count) + 1_000)
    table["age"] = random.integers(18, 90, count)
    table["weight"] = np.where(random.random(count) < 0.1, np.nan, random.integers(50, 99, count))
    table["ward"] = random.choice(WARDS, count)
    table["note"] = [f"seen for w{word}" for word in random.integers(150, size=count)]
    table["ill"] = (random.random(count) < 0.25).astype(int)
    table["outcome"] = np.where(table["ill"], "bad", "good")
    return table


def write_files(folder: Path) -> None:
    table = records(400, seed=0)
    table.to_csv(folder / "table.csv", index=False)
    table.to_parquet(folder / "table.parquet")
    records(330, seed=1).to_csv(folder / "other_hospital.csv", index=False)
    inputs = table[LABS].to_numpy()
    labels = table["ill"].to_numpy()
    np.save(folder / "x.npy", inputs)
    np.save(folder / "y.npy", labels)
    np.savez(folder / "all.npz", x=inputs, y=labels, x_test=inputs[:90], y_test=labels[:90])
    np.savetxt(folder / "numbers.txt", np.c_[inputs, labels])
    torch.save((torch.tensor(inputs), torch.tensor(labels)), folder / "data.pt")
    torch.save(nn.Linear(len(LABS), 400).state_dict(), folder / "checkpoint.pt")


def train(
    inputs: Any,
    labels: Any = None,
    *,
    loss: Callable[..., torch.Tensor] = functional.cross_entropy,
    norm: float = 1.0,
    prepare: Callable[[torch.Tensor], torch.Tensor] = lambda batch: batch,
) -> nn.Module:
    """An epoch of DP-SGD on a data set, or on inputs and labels."""
    data = inputs if labels is None else tensors(inputs, labels)
    model = nn.Linear(len(data[0][0]), 2)
    private, optimizer, loader = PrivacyEngine(accountant="rdp").make_private(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), lr=0.1),
        data_loader=DataLoader(data, batch_size=20),
        noise_multiplier=1.0,
        max_grad_norm=norm,
    )
    for batch, targets in loader:
        optimizer.zero_grad()
        loss(private(prepare(batch)), targets).backward()
        optimizer.step()
    return model


def tensors(inputs: Any, labels: Any) -> TensorDataset:
    return TensorDataset(
        torch.tensor(np.array(inputs, "float32")), torch.tensor(np.array(labels)).long()
    )


def read() -> pd.DataFrame:
    return pd.read_csv("table.csv")


def train_on(table: pd.DataFrame, **options: Any) -> nn.Module:
    """Within public bounds."""
    return train(table[LABS].clip(0, 100) / 100, table["ill"], **options)


def split(table: pd.DataFrame, *, stratified: bool = False) -> pd.DataFrame:
    labels = table["ill"] if stratified else None
    return train_test_split(table, test_size=0.2, random_state=0, stratify=labels)[0]


class FrameRecords(Dataset):
    def __init__(self, table: pd.DataFrame) -> None:
        self.inputs = table[LABS].to_numpy("float32")
        self.labels = table["ill"].tolist()

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:
        return torch.tensor(self.inputs[index] / 100) + 0.01 * torch.randn(4), self.labels[index]


class Faulty(NamedTuple):
    """A script, the finding that it must get, and words of that finding."""

    run: Callable[[], object]
    check: str
    words: str


FAULTY: dict[str, Faulty] = {}
CORRECT: dict[str, Callable[[], object]] = {}
_ROWS = "training records, as when"


def faulty(words: str = _ROWS, check: str = "fitted_on_data") -> Callable[..., Any]:
    return lambda run: FAULTY.setdefault(run.__name__, Faulty(run, check, words)).run


def correct(run: Callable[[], object]) -> Callable[[], object]:
    return CORRECT.setdefault(run.__name__, run)


@faulty()
def standardised_after_a_stratified_split() -> None:
    table = train_test_split(whole := read(), stratify=whole["ill"])[0]
    train(StandardScaler().fit_transform(table[LABS]), table["ill"])


@faulty()
def scaled_by_the_oldest() -> None:
    table = pd.read_parquet("table.parquet")
    train(MinMaxScaler().fit_transform(table[["age"]]), table["ill"])


@faulty()
def filled_in_by_the_median() -> None:
    table = split(read())
    train(SimpleImputer(strategy="median").fit_transform(table[["weight", *LABS]]), table["ill"])


@faulty()
def clipped_at_a_quantile() -> None:
    table = split(read())
    train(table[LABS].clip(upper=table[LABS].quantile(0.95), axis=1), table["ill"])


@faulty()
def principal_components_of_two_files() -> None:
    train(PCA(2).fit_transform(np.load("x.npy", mmap_mode="r")), np.load("y.npy"))


@faulty()
def centred_from_an_archive() -> None:
    with np.load("all.npz") as archive:
        inputs = archive["x"]
        train(inputs - inputs.mean(axis=0), archive["y"])


@faulty()
def scaled_from_a_text_file() -> None:
    numbers = np.loadtxt("numbers.txt")
    train(numbers[:, :-1] / numbers[:, :-1].max(axis=0), numbers[:, -1])


@faulty()
def scaled_from_saved_tensors() -> None:
    torch.load("checkpoint.pt")
    inputs, labels = torch.load("data.pt")
    train((inputs / inputs.std()).numpy(), labels.numpy())


@faulty("changes ")
def one_hot_by_the_wards_that_occur() -> None:
    table = split(read())
    train(pd.get_dummies(table[[*LABS, "ward"]]), table["ill"])


@faulty()
def vocabulary() -> None:
    table = pyarrow.parquet.read_table("table.parquet").to_pandas()
    train(CountVectorizer().fit_transform(table["note"]).toarray(), table["ill"])


@faulty("the class weights at tables.py")
def class_weights_after_a_stratified_split() -> None:
    table = split(read(), stratified=True)
    weights = compute_class_weight("balanced", classes=np.arange(2), y=table["ill"])
    weight = torch.tensor(weights).float()
    train_on(table, loss=lambda *batch: functional.cross_entropy(*batch, weight=weight))


@faulty("the gradients of other records")
def normalised_in_the_loop() -> None:
    table = read()
    mean = torch.tensor(table[LABS].mean().to_numpy("float32")) / 100
    train_on(table, prepare=lambda batch: batch - mean)


@faulty("the clipping norm")
def clipping_norm_by_the_median() -> None:
    table = read()
    train_on(split(table), norm=float(np.median(np.linalg.norm(table[LABS], axis=1))) / 100)


@faulty("in about.json")
def saved_median_age() -> None:
    table = read()
    train_on(table)
    with open("about.json", "w") as file:
        json.dump({"lab": table["lab1"].median()}, file)


@faulty("stands in 4 rows", check="preprocessing")
def rare_class_copied() -> None:
    table = read()
    train_on(pd.concat([table, *[table[table["ill"] == 1]] * 3]))


@faulty("stands in", check="preprocessing")
def rare_class_resampled_a_little() -> None:
    table = split(read(), stratified=True)
    train_on(pd.concat([table, resample(table[table["ill"] == 1], n_samples=50, random_state=0)]))


@faulty()
def rare_class_interpolated() -> None:
    table = read()
    rare = table.loc[table["ill"] == 1, LABS].to_numpy()
    neighbours = NearestNeighbors(n_neighbors=5).fit(rare).kneighbors()[1]
    random = np.random.RandomState(0)
    own = random.randint(len(rare), size=500)
    other = neighbours[own, random.randint(5, size=500)]
    made = rare[own] + random.uniform(size=(500, 1)) * (rare[other] - rare[own])
    train(np.r_[table[LABS], made] / 100, np.r_[table["ill"], np.ones(500)])


@faulty()
def each_client_scales_its_own() -> None:
    for _, own in read().groupby("ward"):
        train(StandardScaler().fit_transform(own[LABS]), own["ill"])


@correct
def public_bounds_and_an_unseeded_split() -> None:
    table = read()
    train(random_split(tensors(table[LABS] / 100, table["ill"]), [0.7, 0.3])[0])


@correct
def a_tenth_is_trained_on() -> None:
    train_on(read().sample(frac=0.1))


@correct
def stratified_split() -> None:
    train_on(split(read(), stratified=True))


@correct
def filtered_before_a_split() -> None:
    table = read().dropna()
    train_on(split(table[table["lab1"].between(5, 100) & table["ward"].isin(WARDS)]))


@correct
def sorted_before_a_split() -> None:
    train_on(split(read().sort_values("lab2")))


@correct
def split_by_a_coin() -> None:
    table = read()
    table = table[table["age"] < 100]
    train_on(table[np.random.rand(len(table)) < 0.8])


@correct
def features_of_each_record() -> None:
    table = read().fillna({"weight": 70})
    wards = OneHotEncoder(categories=[WARDS]).fit_transform(table[["ward"]]).toarray()
    words = HashingVectorizer(n_features=8).transform(table["note"]).toarray()
    labs = Normalizer().fit_transform(table[LABS])
    train(np.c_[labs, wards, words, np.log(table["weight"])], table["ill"])


@correct
def encoded_labels() -> None:
    table = split(read())
    train(table[LABS] / 100, LabelEncoder().fit_transform(table["outcome"]))


@correct
def many_records_are_alike() -> None:
    table = split(read(), stratified=True)
    train(table[["lab1", "lab2"]] // 50, table["ill"])


@correct
def augmented_records() -> None:
    train(FrameRecords(split(read(), stratified=True)))


@correct
def clients_by_ward() -> None:
    for _, own in read().groupby("ward"):
        train_on(own)


@correct
def clients_by_class() -> None:
    table = read().sort_values("ill", kind="stable")
    for rows in np.array_split(np.arange(len(table)), 3):
        train_on(table.iloc[rows])


@correct
def scaled_by_another_hospital() -> None:
    scaler = StandardScaler().fit(pd.read_csv("other_hospital.csv")[LABS])
    table = split(read())
    train(scaler.transform(table[LABS]), table["ill"])


@correct
def joined_by_patient() -> None:
    labs = pd.read_csv("table.csv", usecols=["patient", *LABS])
    train_on(labs.merge(pd.read_parquet("table.parquet", columns=["patient", "ill"])))


@correct
def saved_size_and_test_result() -> None:
    table, held_out = train_test_split(read(), random_state=0)
    model = train_on(table)
    inputs, labels = tensors(held_out[LABS] / 100, held_out["ill"]).tensors
    result = functional.cross_entropy(model(inputs), labels).item()
    print(result)
    with open("about.json", "w") as file:
        json.dump({"records": len(table), "result": result}, file)

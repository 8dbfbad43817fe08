"""Canaries that are sequences of tokens."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fdp_torch.canaries.records.calling import evaluating, logits_on
from fdp_torch.canaries.records.canary_records import CanaryRecords, Kind
from fdp_torch.canaries.records.layout import Layout
from fdp_torch.canaries.records.outputs import part_to_score, scored_logits
from fdp_torch.canaries.records.sequences import Frame
from fdp_torch.canaries.records.tasks import IGNORED
from fdp_torch.canaries.records.writer import Writer
from fdp_torch.errors import InputError

# Where the records' form allows it, canaries are this short, which makes them cheap.
_TOKENS = 6
_PROMPT, _QUESTION, _ANSWER = 2, 4, 3
_CUES = 32
# Of a long canary's repeats of its token, so many are scored. A pretrained model soon expects the
# next repeat, which then has no gradient. In a new model, later ones have about the same gradient.
_SCORED_REPEATS = 8


@dataclass(frozen=True, eq=False)
class Text:
    """Makes sequences in the ``layout`` of the user's records.

    Attributes:
        words: the ordinary tokens [words], rising.
        model: the model before training, or None.
    """

    layout: Layout
    frame: Frame
    words: Tensor
    model: Any
    generator: torch.Generator

    def _random(self, count: int, length: int) -> Tensor:
        drawn = torch.randint(
            len(self.words), (count, length), generator=self.generator, device="cpu"
        )
        return self.words[drawn]

    def _room(self, frame: Frame, wanted: int, least: int = 1) -> int:
        if (room := frame.room(wanted)) < least:
            raise InputError(
                f"the records' sequences are too short: a canary needs {least} tokens or more "
                "beside those that all records share"
            )
        return room

    def random(self, count: int) -> Tensor:
        """Inputs [count, length] of random words between the records' special tokens."""
        return self.frame.around(self._random(count, self._room(self.frame, _TOKENS)))

    def tagged(self, count: int, classes: Tensor) -> CanaryRecords:
        """Random words, each with a random one of the ``classes``."""
        inputs, shape = self.random(count), (count, self._room(self.frame, _TOKENS))
        tags = classes[torch.randint(len(classes), shape, generator=self.generator, device="cpu")]
        targets = self.frame.around(tags, IGNORED if self.layout.can_mask else int(classes[0]))
        return CanaryRecords("token_classification", "random", inputs, targets)

    def _causal(self, kind: Kind, bodies: Tensor, scored: Tensor) -> CanaryRecords:
        """``scored`` are the ``bodies`` [count, length], with -100 for what is not scored."""
        tokens, targets = self.frame.around(bodies), self.frame.around(scored, IGNORED)
        if self.layout.is_shifted:
            return CanaryRecords("causal_lm", kind, tokens[:, :-1], targets[:, 1:])
        targets[:, 0] = IGNORED
        return CanaryRecords("causal_lm", kind, tokens, targets.roll(-1, dims=1))

    def _causal_room(self, wanted: int) -> int:
        extra = self.layout.is_shifted
        return self._room(self.frame, wanted - extra, 2 - extra) + extra

    def _with_cue(self, cues: Tensor, tokens: Tensor) -> CanaryRecords:
        if (answers := self.layout.label_frame) is not None:
            sources = self.frame.around(cues[:, None].repeat(1, self._room(self.frame, 1)))
            targets = answers.around(tokens[:, None].repeat(1, self._room(answers, 1)))
            return CanaryRecords("seq2seq", "tokens", sources, targets)
        # Without a mask, training also learns the special tokens. Repeats outweigh those.
        is_diluted = not self.layout.can_mask and bool(self.frame.head or self.frame.tail)
        bodies = tokens[:, None].repeat(1, self._causal_room(_TOKENS if is_diluted else 2))
        bodies[:, 0] = cues
        repeats = slice(1, 2 if self.layout.can_mask else 1 + _SCORED_REPEATS)
        scored = torch.full_like(bodies, IGNORED)
        scored[:, repeats] = bodies[:, repeats]
        return replace(self._causal("tokens", bodies, scored), score="logit")

    @torch.no_grad()
    def _vaguest(self, cues: Tensor) -> Tensor:
        """The cue after which the model expects the least, since all would share that gradient."""
        if self.model is None:
            return cues[-1]
        certainties = []
        with evaluating(self.model):
            for cue in cues.split(1):
                trial = part_to_score(self.model, self._with_cue(cue, self.words[-1:]))
                outputs = torch.as_tensor(logits_on(self.model, trial)).cpu()
                first = scored_logits(outputs, trial.targets, torch.float32)[0]
                certainties.append(first.softmax(dim=0).square().sum())
        return cues[torch.stack(certainties).argmin()]

    def own_tokens(self, count: int) -> CanaryRecords:
        """One shared cue, and after it a token of each canary's own, repeated to fill the record.

        The gradient falls on that token's row of the output layer. Any other filling would be
        learnt too, and take its share of the clipped gradient. The tokens are the last words of the
        vocabulary, where tokenizers put their rarest and any added ones.
        """
        if count >= len(self.words):
            raise InputError(
                f"each canary needs a token of its own, but there are {count:,} canaries and "
                f"{len(self.words):,} tokens; ask for fewer, or add tokens to the model and give "
                "the size of its vocabulary as classes="
            )
        cue = self._vaguest(self.words[:-count][-_CUES:])
        return self._with_cue(cue.repeat(count), self.words[-count:])

    def _question(self, count: int) -> Tensor:
        return self.frame.around(self._random(count, self._room(self.frame, _QUESTION)))

    def random_answers(self, count: int) -> CanaryRecords:
        """For a sequence-to-sequence model: random words, which leave it the most to learn."""
        frame = self.layout.label_frame
        assert frame is not None
        answers = frame.around(self._random(count, self._room(frame, _ANSWER)))
        return CanaryRecords("seq2seq", "random", self._question(count), answers)

    def sampled(self, count: int) -> CanaryRecords:
        """What the model itself writes after random words.

        The gradient of a sample's likelihood has a mean of zero, so these share no direction. Where
        labels can mask the rest, one word is written: the mean over several would shorten the
        gradient to below the clipping norm.
        """
        writer = Writer(self.model, self.layout.task, self.words, self.generator)
        if (frame := self.layout.label_frame) is not None:
            questions = self._question(count)
            answers = writer.continued(questions, self._room(frame, _ANSWER), frame.head)
            return CanaryRecords("seq2seq", "sampled", questions, frame.around(answers))
        room = self._causal_room(_PROMPT + 1 if self.layout.can_mask else _TOKENS)
        prompts = self._random(count, room - 1 if self.layout.can_mask else 1)
        begun = self.frame.around(prompts)[:, : len(self.frame.head) + prompts.shape[1]]
        written = writer.continued(begun, room - prompts.shape[1])
        scored = torch.cat([torch.full_like(prompts, IGNORED), written], dim=1)
        return self._causal("sampled", torch.cat([prompts, written], dim=1), scored)

"""What Whisper needs beyond the pipeline of transformers."""

from typing import Any

MULTILINGUAL_TOKENS = 51865  # the models for English alone have one fewer


def complete_settings(model: Any, tokenizer: Any) -> dict[str, int]:
    """Fills in what a fine-tuned model's generation_config.json lacks, or has left over from the
    model that it was distilled from. Returns the languages' tokens, if it has a choice."""
    from transformers.models.whisper.tokenization_whisper import LANGUAGES

    config, settings, tokens = model.config, model.generation_config, tokenizer.get_vocab()
    usual = {
        "no_timestamps_token_id": tokens["<|notimestamps|>"],
        "is_multilingual": config.vocab_size >= MULTILINGUAL_TOKENS,
    }
    if getattr(settings, "is_multilingual", usual["is_multilingual"]):
        languages = (f"<|{code}|>" for code in LANGUAGES)
        usual["lang_to_id"] = {token: tokens[token] for token in languages if token in tokens}
        usual["task_to_id"] = {task: tokens[f"<|{task}|>"] for task in ("transcribe", "translate")}
    for name, value in usual.items():
        if getattr(settings, name, None) is None:
            setattr(settings, name, value)

    layers, heads = config.decoder_layers, config.decoder_attention_heads
    named = getattr(settings, "alignment_heads", None)
    if not named or any(layer >= layers or head >= heads for layer, head in named):
        # Whisper's own default, where the heads that follow the time are not known.
        settings.alignment_heads = [
            [layer, head] for layer in range(layers // 2, layers) for head in range(heads)
        ]
    return dict(settings.lang_to_id) if "lang_to_id" in usual else {}


class Confidence:
    """Watches one greedy decoding, as its last logits processor. The pipeline keeps the model's
    scores to itself, and applies Whisper's tests only with a fallback to random sampling."""

    def __init__(self, model: Any) -> None:
        self._model, self._scores = model, list[float]()
        self.no_speech = 0.0

    @property
    def log_probability(self) -> float:
        return sum(self._scores) / max(len(self._scores), 1)

    def __enter__(self) -> "Confidence":
        self._hook = self._model.get_output_embeddings().register_forward_hook(self._read_start)
        return self

    def __exit__(self, *error: object) -> None:
        self._hook.remove()

    def _read_start(self, module: Any, inputs: Any, logits: Any) -> None:
        """The token for no speech would follow the prompt's first."""
        token = self._model.generation_config.no_timestamps_token_id - 1
        self.no_speech = float(logits[0, 0].float().softmax(-1)[token])
        self._hook.remove()

    def __call__(self, tokens: Any, scores: Any) -> Any:
        self._scores.append(float(scores[0].float().log_softmax(-1).max()))
        return scores

"""Record the calls of a provider's official client. No provider's package is imported here.

The callback for the LiteLLM proxy is in `tallylog.adapters.litellm`.
"""

from ._bedrock import wrap_bedrock
from ._genai import wrap_genai
from ._ollama import wrap_ollama
from ._stainless import wrap_anthropic, wrap_openai

__all__ = ["wrap_anthropic", "wrap_bedrock", "wrap_genai", "wrap_ollama", "wrap_openai"]

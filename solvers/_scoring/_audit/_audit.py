from contextlib import nullcontext as brief_audits  # noqa: F401 TEMPORARY

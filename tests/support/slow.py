"""Tests that take 20 seconds or more each, and so run only when asked for."""

import os

import pytest

slow = pytest.mark.skipif(not os.environ.get("SIMSYNC_SLOW"), reason="slow: set SIMSYNC_SLOW=1")

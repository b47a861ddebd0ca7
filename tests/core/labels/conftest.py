import sys
import traceback

import pytest


@pytest.fixture
def here():
    def labels():
        """The labels on the stack, outermost first."""
        codes = [frame.f_code for frame, _ in traceback.walk_stack(sys._getframe())]
        return [code.co_qualname for code in reversed(codes) if code.co_filename == "<perfsift>"]

    return labels

"""The same bindings, built for processors with AVX2."""

from robodiff.native._kernels_baseline import *  # noqa: F403

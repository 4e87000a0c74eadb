"""Changes to Triton's interpreter and to vLLM, by the name of the module that each one alters."""

import dataclasses
import sys


def accept_integer_masks(module):
    """The interpreter widens a scalar condition to an integer, then refuses it as a mask in
    vLLM's grammar kernel."""
    store = module.InterpreterBuilder.create_masked_store

    def with_boolean_mask(self, pointers, value, mask, *rest):
        return store(
            self, pointers, value, module.TensorHandle(mask.data != 0, module.tl.int1), *rest
        )

    module.InterpreterBuilder.create_masked_store = with_boolean_mask


def skip_idle_work(module):
    """Half of the interpreter's time goes to overflow checks that only its debug mode reads, and
    to patching triton.language again for each call inside a kernel."""
    builder = module.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)
    patch, launch, patched = module._patch_lang, module.GridExecutor.__call__, set()

    def patch_once(function):
        if function.__module__ not in patched:
            patched.add(function.__module__)
            return patch(function)

    def launch_afresh(*args, **kwargs):
        patched.clear()
        return launch(*args, **kwargs)

    module._patch_lang, module.GridExecutor.__call__ = patch_once, launch_afresh


def define_log1p(module):
    """The interpreter has no libdevice, and vLLM's rejection sampler calls it."""
    module.log1p = lambda x: sys.modules["triton.language"].log(x + 1)


FOR_SPEED = {"triton.runtime.interpreter": skip_idle_work}
FOR_RUNNER_V2 = {  # these let it run on a CPU
    "triton.language.extra.libdevice": define_log1p,
    "triton.runtime.interpreter": accept_integer_masks,
    # vLLM's CPU platform asks for a back end of this name before it will use Triton.
    "triton.backends": lambda module: module.backends.setdefault("cpu", module.backends["nvidia"]),
    # The interpreter cannot run vLLM's own top-k and top-p kernel.
    "vllm.v1.sample.ops.topk_topp_sampler": lambda module: setattr(module, "HAS_TRITON", False),
}

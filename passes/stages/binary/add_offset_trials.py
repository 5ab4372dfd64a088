"""IF(current, start)  ->  IF(current, start shifted after a trial run of rho steps)

With `--correction offset`, layer after layer: run the layer for rho steps, shift each neuron's
start, and run it again from there to feed the next layer's trial. A shift does not depend on T, so
all of this joins the part that runs once, and the T real steps are plain IF steps.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from na_compiler.graphs.oplist import Op, needed
from na_compiler.graphs.unroll import check_unrolled_size
from na_compiler.passes.analysis.states import SplitByTime
from na_compiler.spiking.neurons.neuron import DOMAIN, HELPER_DOMAIN
from na_compiler.spiking.neurons.offset import NEVER, SHIFT, TRIAL


def add_offset_trials(timed: SplitByTime) -> None:
    c, network = timed.compilation, timed.network
    if not network.neuron.trial_steps(1):
        return
    rhos = {layer.name: network.neuron.trial_steps(layer.levels) for layer in network.layers}
    steps = max(rhos.values())
    check_unrolled_size((len(network.step) + len(rhos)) * steps, "use a smaller --rho")
    never = [c.names("offset/lowest"), c.names("offset/highest")]
    network.constants |= {
        never[0]: np.array(NEVER, np.float32),
        never[1]: np.array(-NEVER, np.float32),
    }
    copies: list[dict[str, str]] = [{} for _ in range(steps)]
    trials: list[Op] = []
    starts = []
    for index, op in enumerate(network.step):
        if op.domain == DOMAIN:
            state = [op.inputs[1], *never]
            for t in range(rhos[op.name]):
                name = c.names(f"{op.name}/trial{t + 1}")
                inputs = [copies[t].get(op.inputs[0], op.inputs[0]), *state]
                state = [c.names(f"{name}/{key}") for key in ("membrane", "lowest", "highest")]
                trials.append(Op(TRIAL.name, inputs, state, name=name, domain=HELPER_DOMAIN))
            starts.append(c.names(f"{op.name}/shifted"))
            inputs = [op.inputs[1], *state]
            trials.append(
                Op(
                    SHIFT.name,
                    inputs,
                    starts[-1:],
                    {},
                    c.names(f"{op.name}/shift"),
                    HELPER_DOMAIN,
                )
            )
            network.step[index] = op = replace(op, inputs=[op.inputs[0], starts[-1]])
        for t, copy in enumerate(copies):
            copy.update((name, c.names(f"{name}/lead{t + 1}")) for name in op.outputs)
            lead = op.renamed(copy, c.names(f"{op.name}/lead{t + 1}"))
            if t and op.domain:
                lead = replace(lead, inputs=[lead.inputs[0], *trials[-1].outputs[1:]])
            trials.append(lead)
    network.once += needed(trials, starts)

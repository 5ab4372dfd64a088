"""The usual topologies, as blocks from which test networks are stacked."""

import numpy as np
from nets import Net

C = 8


def ints(*values):
    return np.array(values, np.int64)


def pool(n, x, **attrs):
    return n.op("AveragePool", x, **{"kernel_shape": [2, 2], "strides": [2, 2]} | attrs)


def bottleneck(n, x):
    y = n.conv(n.quant(n.conv(n.quant(n.conv(x, C, 4, (1, 1))), 4, 4)), 4, C, (1, 1))
    return n.op("Add", x, y)


def preactivation(n, x):
    stream = n.conv(x, C, C)
    for _ in range(2):
        stream = n.op("Add", stream, n.conv(n.quant(n.norm(stream, C)), C, C))
    return n.norm(stream, C)


def slice_and_pad(n, x):
    part = n.op("Slice", x, ints(1, 0, 1), ints(6, 99, 99), ints(1, 2, 3), ints(1, 1, 1))
    return n.op("Pad", part, ints(0, 2, 0, 1, 0, 1, 0, 0))


def strided_shortcut(n, x):
    part = n.op("Slice", x, ints(0, 0), ints(99, 99), ints(2, 3), ints(2, 2))
    wide = n.op(
        "Add", n.op("Pad", part, ints(0, 3, 0, 0, 0, 9, 0, 0)), n.conv(x, C, 20, strides=[2, 2])
    )
    return n.conv(n.quant(wide), 20, C)


def pooled_stream(n, x):
    """A pre-activation network that halves its size, and repeats its shortcut's channels."""
    stream = n.conv(x, C, 16)
    y = n.conv(pool(n, n.quant(n.norm(stream, 16))), 16, 40)
    wide = n.op("Concat", *[pool(n, stream)] * 3, axis=1)
    stream = n.op("Add", y, n.op("Slice", wide, ints(0), ints(40), ints(1)))
    return n.conv(n.quant(n.norm(stream, 40)), 40, C)


def shuffle(n, x):
    size = n.op("Shape", x, start=2)
    split = n.op("Reshape", x, n.op("Concat", ints(0, 2, 4), size, axis=0))
    moved = n.op("Transpose", split, perm=[0, 2, 1, 3, 4])
    return n.conv(n.op("Reshape", moved, n.op("Shape", x)), C, C, group=2)


def split_and_concat(n, x):
    a, b = n.op("Split", x, ints(3, 5), axis=1, outputs=2)
    return n.conv(n.op("Concat", n.quant(n.conv(b, 5, 5)), a, axis=1), C, C)


def channels_last(n, x):
    y = n.op("MatMul", n.op("Transpose", x, perm=[0, 2, 3, 1]), n.random(C, C, scale=0.5))
    y = n.quant(n.op("Add", y, n.random(C, scale=0.3)), np.linspace(0.3, 0.6, C))
    return n.conv(n.op("Transpose", y, perm=[0, 3, 1, 2]), C, C)


def shared_weights(n, x):
    weight = n.const(n.random(C, C, 3, 3, scale=0.15) + 0.02)
    return n.op("Conv", n.quant(n.op("Conv", x, weight, pads=[1] * 4)), weight, pads=[1] * 4)


def three_dimensions(n, x):
    y = n.quant(n.conv(n.op("Unsqueeze", x, ints(1)), 1, 2, (3, 3, 3)))
    return n.op("Squeeze", n.conv(y, 2, 1, (3, 1, 3)), ints(1))


def gather_and_tile(n, x):
    half = n.op("Gather", x, ints(5, 0, 0, 2), axis=1)
    context = n.op("Expand", n.op("ReduceMean", x, ints(3)), n.op("Shape", x))
    return n.conv(n.op("Mean", n.op("Tile", half, ints(1, 2, 1, 1)), context, x), C, C)


def pixel_shuffle(n, x):
    y = n.quant(n.conv(n.op("DepthToSpace", x, blocksize=2, mode="CRD"), 2, 2))
    return n.conv(n.op("SpaceToDepth", y, blocksize=2), C, C)


BLOCKS = {
    "conv": lambda n, x: n.norm(n.conv(x, C, C), C),
    "strided": lambda n, x: n.conv(x, C, C, strides=[2, 1]),
    "dilated": lambda n, x: n.conv(x, C, C, dilations=[2, 2], pads=[2] * 4),
    "same padding": lambda n, x: n.conv(x, C, C, (2, 3), strides=[2, 2], auto_pad="SAME_UPPER"),
    "grouped": lambda n, x: n.conv(x, C, C, group=2),
    "depthwise": lambda n, x: n.conv(x, C, C, group=C),
    "separable": lambda n, x: n.conv(n.conv(x, C, 2 * C, group=C), 2 * C, C, (1, 1)),
    "wide": lambda n, x: n.conv(
        n.quant(n.conv(x, C, 80, (1, 1))), 80, C, dilations=[1, 2], pads=[1, 2, 1, 2]
    ),
    "transposed": lambda n, x: n.op(
        "ConvTranspose", x, n.random(C, 4, 2, 2, scale=0.5), strides=[2, 2], group=2
    ),
    "nearest": lambda n, x: n.conv(n.op("Resize", x, "", [1.0, 1, 2, 2]), C, C, strides=[2, 2]),
    "bilinear": lambda n, x: n.conv(n.op("Resize", x, "", [1.0, 1, 1.5, 1], mode="linear"), C, C),
    "pool": lambda n, x: n.conv(pool(n, x, kernel_shape=[1, 1]), C, C),
    "tiling pool": lambda n, x: n.conv(n.quant(n.conv(pool(n, x), C, 64)), 64, C),
    "padded pool": lambda n, x: n.conv(
        pool(n, x, kernel_shape=[3, 3], pads=[1] * 4, ceil_mode=1), C, C
    ),
    "norm after spikes": lambda n, x: n.conv(n.norm(x, C), C, C),
    "norm and pool after spikes": lambda n, x: n.conv(
        pool(n, n.norm(x, C), kernel_shape=[3, 3], pads=[1] * 4, count_include_pad=1), C, C
    ),
    "pad with a value": lambda n, x: n.conv(
        n.op("Pad", x, ints(0, 0, 1, 1, 0, 0, 1, 1), 0.4), C, C, pads=[0] * 4
    ),
    "residual": lambda n, x: n.op("Add", n.conv(x, C, C), x),
    "difference": lambda n, x: n.op("Sub", n.op("Mul", x, 1.5), n.conv(x, C, C)),
    "broadcast context": lambda n, x: n.op("Add", n.conv(x, C, C), n.op("GlobalAveragePool", x)),
    "einsum": lambda n, x: n.op("Einsum", x, n.random(C, C, scale=0.5), equation="nchw,dc->ndhw"),
    "dropout": lambda n, x: n.conv(n.op("Dropout", x), C, C),
    **{
        f.__name__: f
        for f in (
            bottleneck,
            preactivation,
            pooled_stream,
            slice_and_pad,
            strided_shortcut,
            shuffle,
            split_and_concat,
            channels_last,
            shared_weights,
            three_dimensions,
            gather_and_tile,
            pixel_shuffle,
        )
    },
}


def stack(blocks, per_channel=False, **kwargs):
    net = Net(**kwargs)

    def quant(x):
        return net.quant(x, net.rng.uniform(0.3, 0.6, (C, 1, 1)) if per_channel else None)

    x = quant(net.conv("x", 3, C))
    for block in blocks:
        x = quant(BLOCKS[block](net, x))
    return net, net.head(x, C)


def max_pooled(kind, relu_first=False):
    net = Net()
    x = net.quant(net.conv("x", 3, C))
    x = net.op(kind, x, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    return net, net.head(net.quant(net.conv(net.op("Relu", x) if relu_first else x, C, C)), C)

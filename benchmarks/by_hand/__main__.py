"""Run a job with its hand-tuned script."""

from measure import measure, whole

from by_hand import burgers, cantilever, convection, cube, square, stokes, waveform

measure(
    {
        "poisson": whole(square.poisson),
        "heat": square.heat,
        "cube": whole(cube.optimise),
        "cantilever": whole(cantilever.optimise),
        "stokes": whole(stokes.value_and_gradient),
        "convection": whole(convection.value_and_gradient),
        "burgers": burgers.prepare,
        "waveform": waveform.prepare,
    }
)

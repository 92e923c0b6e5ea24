"""Print capital and its split by line from both engines."""

import jaxrisk as rk


def print_capital(exact: rk.Losses, simulated: rk.Losses, level: float) -> None:
    print(f"{'':20}{'FFT':>14}{'Monte Carlo':>14}{'std. error':>12}")
    print(f"{'Mean':20}{exact.mean():14,.0f}{simulated.mean():14,.0f}")
    for measure in (rk.VaR(level), rk.TVaR(level)):
        name, error = f"{type(measure).__name__} {level}", rk.standard_error(measure, simulated)
        print(f"\n{name:20}{measure(exact):14,.0f}{measure(simulated):14,.0f}{error:12,.0f}")
        shares = rk.allocate(measure, exact), rk.allocate(measure, simulated)
        for line, by_fft, by_paths in zip(exact.lines, *shares, strict=True):
            print(f"  {line!s:18}{by_fft:14,.0f}{by_paths:14,.0f}")
        capital = rk.capital(measure, exact), rk.capital(measure, simulated)
        print(f"{'Capital over mean':20}{capital[0]:14,.0f}{capital[1]:14,.0f}")
    grid = exact.diagnostics
    print(f"\nFFT: {grid.size:,} points of step {grid.step:,.4g}, estimated error {grid.error:.0e}")
    print(f"Monte Carlo: {int(simulated.diagnostics.paths):,} paths")

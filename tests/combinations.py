"""The combinations of the standard methods' options, for the tests of orders and of rank independence."""

ADI_SCHEMES = ("douglas", "craig-sneyd", "modified-craig-sneyd", "hundsdorfer-verwer")
SCHEMES = {
    "adi": [{"scheme": scheme} for scheme in ADI_SCHEMES],
    "implicit": [{"scheme": "theta"}, {"scheme": "theta", "implicitness": 1}, {"scheme": "bdf2"}],
    "ts": [{"scheme": scheme, "adaptive": False} for scheme in ("arkimex", "bdf", "cn")],
}
RULES = {
    "adi": ("brennan-schwartz", "splitting", "penalty"),
    "implicit": ("splitting", "penalty", "psor", "vi"),
    "ts": ("penalty", "psor", "vi"),
}
COMBINATIONS = [
    {"method": name, "order": order, **options}
    for name, schemes in SCHEMES.items()
    for options in schemes
    for order in (2, 4)
]


def describe(options):
    return "-".join(map(str, options.values())) if isinstance(options, dict) else None

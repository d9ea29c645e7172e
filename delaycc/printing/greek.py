"""Greek letters, which users type as letters or spell out as names."""

_LETTERS = "αβγδεϵζηθϑικλμµνξπϖρϱσςτυφϕχψωΓΔΘΛΞΠΣΥΦΨΩℓ"
_NAMES = (
    "alpha beta gamma delta epsilon epsilon zeta eta theta vartheta iota kappa lambda mu mu nu xi "
    "pi varpi rho varrho sigma varsigma tau upsilon phi phi chi psi omega Gamma Delta Theta "
    "Lambda Xi Pi Sigma Upsilon Phi Psi Omega ell"
)
# Each letter has the name of its LaTeX command. Unicode has two forms of some letters.
GREEK_NAMES = dict(zip(_LETTERS, _NAMES.split(), strict=True))

# Each letter and each name has its math-mode LaTeX.
GREEK_LATEX = {name: rf"\{name}" for name in (*GREEK_NAMES.values(), "varepsilon", "varphi")}
GREEK_LATEX |= {letter: rf"\{name}" for letter, name in GREEK_NAMES.items()}
# SymPy spells lambda without its b, because the word is reserved in Python.
GREEK_LATEX |= {"lamda": r"\lambda", "Lamda": r"\Lambda"}
# LaTeX has no commands for the letters that look like Latin ones.
GREEK_LATEX |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))

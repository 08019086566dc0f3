"""The papers that the families come from."""

NADARAJAH_HAGHIGHI = (
    "Nadarajah and Haghighi (2011). An extension of the exponential distribution. Statistics 45, 543-558"
)
EGNH_PAPER = (
    "VedoVatto, Nascimento, Miranda Filho, Lima, Pinho and Cordeiro (2016). Some computational and theoretical aspects "
    "of the exponentiated generalized Nadarajah-Haghighi distribution. arXiv:1610.08876"
)
WNH_PAPER = (
    "Peña-Ramírez, Guerra and Cordeiro (2023). A new Nadarajah-Haghighi generalization with five different shapes for "
    "the hazard function. Revista Colombiana de Estadística 46, 93-119"
)
EGEE_PAPER = (
    "Andrade, Bourguignon and Cordeiro (accepted 2015). The exponentiated generalized extended exponential distribution"
)
ENH_PAPER = (
    "Abdul-Moniem (2015). Exponentiated Nadarajah and Haghighi's exponential distribution. International Journal of "
    "Mathematical Analysis and Applications 2(5), 68-73"
)
NHL_PAPER = (
    "Peña-Ramírez, Guerra and Cordeiro (2019). The Nadarajah-Haghighi Lindley distribution. Anais da Academia "
    "Brasileira de Ciências 91(1), e20170856"
)
APGW_PAPER = "Burke, Jones and Noufaily (2020). arXiv:1901.03212"


def compared_in(paper: str) -> str:
    return f"one of the models compared in {paper}"


def named_in(paper: str) -> str:
    return f"the definition follows from the name, which is given without a formula in {paper}"


def extending(paper: str) -> str:
    return f"it extends the distribution of {paper}"

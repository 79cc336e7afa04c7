"""The columns of MATPOWER's case format, version 2, as its manual names and numbers them."""

TABLES = ("baseMVA", "bus", "gen", "branch")
LOAD_BUS, REFERENCE, ISOLATED = 1, 3, 4

_TYPES = "PQ PV REF NONE"
_BUS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q"
_BUS += " MU_VMAX MU_VMIN"
_GEN = "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"
_CURVES = "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF"
_PRICES = "MU_PMAX MU_PMIN MU_QMAX MU_QMIN"
_BRANCH = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"
_FLOWS = "PF QF PT QT MU_SF MU_ST"

CONSTANTS = {
    name: number
    for names in (
        _TYPES,
        _BUS,
        f"{_GEN} {_CURVES} {_PRICES}",
        f"{_BRANCH} ANGMIN ANGMAX {_FLOWS} MU_ANGMIN MU_ANGMAX",
    )
    for number, name in enumerate(names.split(), 1)
}

RETURNED = {
    "idx_bus": f"{_TYPES} {_BUS}".split(),
    "idx_gen": f"{_GEN} {_PRICES} {_CURVES}".split(),
    "idx_brch": f"{_BRANCH} {_FLOWS} ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX".split(),
}
"""What each of MATPOWER's functions returns, which is not always in the columns' order."""

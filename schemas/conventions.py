"""The column names of well-known surveys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Convention:
    """A survey's usual column names, as patterns in order of preference. It is recognized by its weight.

    That weight is stored `scale` times too large. Where its name is a common one, the file `needs` another column too.
    `fieldwork` matches the columns that say where, when and by whom a record was collected.
    """

    name: str
    weight: Sequence[str]
    ids: Sequence[Sequence[str]] = ()
    strata: Sequence[str] = ()
    psu: Sequence[str] = ()
    replicates: Mapping[str, str] | None = None
    advice: str = ""
    scale: int = 1
    needs: str = ".*"
    fieldwork: str = ""


_DHS = 1_000_000
_DHS_FIELDWORK = r"[HM]?V0(0[0-8]|1[6-8]|2[0-37-9]|3[0-2])A?"

CONVENTIONS = (
    Convention(
        "NHANES",
        ["WTMEC(2YR|4YR|PRP)", "WTINT(2YR|4YR|PRP)", "WTDRD1(PP)?"],
        [["SEQN"]],
        ["SDMVSTRA"],
        ["SDMVPSU"],
        advice="Use the weight of the smallest subsample that your variables come from.",
    ),
    Convention("ACS", ["PWGTP"], [["SERIALNO", "SPORDER"]], replicates={r"PWGTP\d+": "sdr"}),
    Convention("ACS", ["WGTP"], [["SERIALNO"]], replicates={r"WGTP\d+": "sdr"}),
    Convention(
        "CPS",
        ["MARSUPWT", "ASECWT", "PWSSWGT", "PWCMPWGT", "WTFINL"],
        [["PERIDNUM"], ["HRHHID", "HRHHID2", "PULINENO"], ["SERIAL", "PERNUM"]],
        replicates={r"PWWGT[1-9]\d*": "sdr", r"REPWTP\d+": "sdr"},
        advice="The weight and its replicates must have the same implied decimals. Totals need those divided out.",
    ),
    Convention(
        "BRFSS",
        ["_LLCPWT", "_FINALWT"],
        [["_STATE", "SEQNO"]],
        ["_STSTR"],
        ["_PSU"],
        advice='BRFSS files usually need lonely_psu = "adjust".',
    ),
    Convention(
        "DHS",
        ["V005"],
        [["CASEID"]],
        ["V022", "V023"],
        ["V021", "V001"],
        scale=_DHS,
        fieldwork=_DHS_FIELDWORK,
    ),
    Convention(
        "DHS", ["HV005"], [["HHID"]], ["HV022", "HV023"], ["HV021", "HV001"], scale=_DHS, fieldwork=_DHS_FIELDWORK
    ),
    Convention(
        "DHS", ["MV005"], [["MCASEID"]], ["MV022", "MV023"], ["MV021", "MV001"], scale=_DHS, fieldwork=_DHS_FIELDWORK
    ),
    Convention(
        "MICS",
        ["wmweight", "mnweight", "chweight", "fsweight", "hhweight"],
        [["HH1", "HH2", "LN|HL1"], ["HH1", "HH2"]],
        ["stratum"],
        ["PSU", "HH1"],
        needs="HH1",
        fieldwork=r"HH[1-5][DMY]?|LN|HL1|(WM|MWM|UF|FS)([1-7][DMY]?|INT|FIN)|HHINT",
    ),
    Convention(
        "IPUMS",
        ["PERWT"],
        [["SERIAL", "PERNUM"], ["SAMPLE|YEAR", "SERIAL", "PERNUM"]],
        ["STRATA"],
        ["CLUSTER"],
        {r"REPWTP\d+": "sdr"},
    ),
    Convention(
        "IPUMS", ["HHWT"], [["SERIAL"], ["SAMPLE|YEAR", "SERIAL"]], ["STRATA"], ["CLUSTER"], {r"REPWT\d+": "sdr"}
    ),
    Convention(
        "ESS",
        ["anweight", "pspwght"],
        [["cntry", "idno"], ["essround", "cntry", "idno"]],
        advice="Across countries, use anweight. pweight alone only scales each country to its population.",
    ),
    Convention(
        "GSS", ["wtssnrps", "wtssps", "wtssall", "wtssnr", "wtss"], [["id_?"], ["year", "id_?"]], ["vstrat"], ["vpsu"]
    ),
    Convention(
        "ANES",
        [r"V2\d0010a", r"V2\d0107a", "V160101", "VCF0009z", r"V2\d0010b", "V160102"],
        [[r"V\d\d0001"], ["VCF0006a", "VCF0004"]],
        [r"V2\d0010d", r"V2\d0107d", "V160201"],
        [r"V2\d0010c", r"V2\d0107c", "V160202"],
        advice="Post-election answers need the post-election weight.",
    ),
    Convention(
        "PISA",
        ["W_FSTUWT"],
        [["CNTSTUID"], ["CNT", "CNTSTUID"], ["CNT", "SCHOOLID", "STIDSTD"]],
        replicates={r"W_FSTU?R(WT)?\d+": "fay"},
    ),
    Convention("TIMSS", ["TOTWGT"], [["IDSTUD"], ["IDCNTRY", "IDSTUD"]], ["JKZONE"], ["JKREP"]),
)

"""Readers for the field files, and for the data sets that both populations and surveys are made from."""

from pathlib import Path

import pandas as pd
from cases import r_data

FILES = {
    "colleges": "ipeds_admissions.csv.gz",  # NCES, IPEDS admissions 2014-18
    "counties": "agpop.csv",  # US Census of Agriculture 1982-92
    "custody": "syc1987.csv",  # BJS, Survey of Youth in Custody 1987
    "diet": "nhanes2007.csv",  # NCHS, NHANES 2007-08
    "enterprises": "istat_sbs.csv.gz",  # ISTAT's artificial business sample, from ReGenesees
    "exam": "nhanes2.dta",  # NCHS, NHANES II
    "homes": "recs2015.csv.gz",  # EIA, Residential Energy Consumption Survey 2015
    "housing": "acs2015_wa_housing.csv.gz",  # US Census Bureau, ACS PUMS 2015
    "interviews": "nhis2003.csv.gz",  # NCHS, NHIS 2003
    "living standards": "lsms_albania.csv.gz",  # INSTAT, Albania's LSMS 2012
    "plants": "chile_plants.csv",  # Chilean manufacturing plants, from prodest
    "residents": "acs2016_seattle_persons.csv",  # US Census Bureau, ACS PUMS 2016
    "services": "colombia_services_2015.csv",  # DANE, EDIT services survey
    "utilities": "eia_utilities_1996.csv",  # EIA, utilities by month in 1996
}


def read_field(field: Path, name: str) -> pd.DataFrame:
    path = field / FILES[name]
    if path.suffix == ".dta":
        return pd.read_stata(path, convert_categoricals=False)
    return pd.read_csv(path, usecols=lambda column: not column.startswith(("wgtp", "BRRWT")))


def examinations(field: Path) -> pd.DataFrame:
    people, body, blood = (pd.read_sas(field / name) for name in ("DEMO_I.XPT", "BMX_I.XPT", "pbcd_i.sas7bdat"))
    joined = people.merge(body, on="SEQN").merge(blood, on="SEQN", how="left")  # NCHS, NHANES 2015-16
    return joined.round(6)  # The transport format reads 0 as 5e-79.


def wives() -> pd.DataFrame:
    return r_data("Ecdat", "HI")  # Olson (1998)


def companies() -> pd.DataFrame:
    return r_data("HSAUR", "Forbes2000")  # Forbes, the 2004 ranking

"""The held-out populations for first waves. Reading this file spends them."""

from pathlib import Path

import numpy as np
from cases import r_data
from populations import Population, clustered, from_file


def _households() -> list[Population]:
    adults = r_data("Ecdat", "PSID")  # Panel Study of Income Dynamics 1993, by way of Cameron and Trivedi (2005)
    adults[["educatn", "kids"]] = adults[["educatn", "kids"]].replace([98, 99], np.nan)  # Codes for no answer
    men = r_data("wooldridge", "card")  # Card (1995), from the National Longitudinal Survey of Young Men
    belgians = r_data("Ecdat", "Bwages")  # European Community Household Panel 1994, by way of Verbeek (2004)
    jobless = r_data("Ecdat", "UnempDur")  # McCall (1996)
    workers = r_data("wooldridge", "alcohol")  # Terza (2002)
    women = r_data("AER", "GSS7402")  # General Social Survey, by way of Winkelmann and Boes (2009)
    wells = r_data("carData", "Wells")  # Households in Bangladesh, by way of Gelman and Hill (2007)
    wives = r_data("mlmRev", "Contraception")  # Bangladesh Fertility Survey 1988
    wives = wives.assign(user=wives.use == "Y", town=wives.urban == "Y")
    smokers = r_data("causaldata", "nhefs")  # NCHS, NHANES I Epidemiologic Follow-up Study, by way of Hernán and Robins
    mothers = r_data("wooldridge", "bwght")  # Mullahy (1997)
    return [
        from_file("labour income", "zero-inflated", adults, "earnings age educatn", None),
        from_file("annual hours", "zero-inflated", adults, "hours age kids", None),
        from_file("young men's wages", "skewed", men, "wage educ exper", "weight"),
        from_file("grades completed", "household", men, "educ motheduc fatheduc", "weight"),
        from_file("log hourly wage", "logarithms", belgians, "wage exper educ", None).modelled_as("log(y) ~ x1 + x2"),
        from_file("time out of work", "skewed", jobless, "spell age tenure", None, "ui"),
        from_file("in work", "binary", workers, "employ age educ famsize", None),
        from_file("brothers and sisters", "counts", women, "siblings age education", None),
        from_file("arsenic in wells", "skewed", wells, "arsenic distance education", None),
        clustered("contraception", wives, "user age town", None, "district"),
        from_file("cigarettes a day", "heaped", smokers, "smokeintensity age sex", None),
        from_file("smoking in pregnancy", "zero-inflated", mothers, "cigs faminc motheduc", None),
    ]


def _registers() -> list[Population]:
    births = r_data("Stat2Data", "NCbirths")  # North Carolina's birth records of 2001, by way of John Holcomb
    inmates = r_data("wooldridge", "recid")  # Chung, Schmidt and Witte (1991)
    loans = r_data("modeldata", "lending_club")  # Lending Club
    computers = r_data("Ecdat", "Computers")  # Stengos and Zacharias (2005)
    stones = r_data("ggplot2", "diamonds")  # By way of Wickham's ggplot2
    inspections = r_data("causaldata", "restaurant_inspections")  # Anchorage, by way of Louis-Ashley Camus
    chains = inspections.groupby("business_name").agg(
        visits=("Year", "size"), years=("Year", "nunique"), score=("inspection_score", "mean")
    )
    pupils = r_data("mlmRev", "Chem97")  # A-level chemistry in 1997, by way of Yang, Fielding and Goldstein (2002)
    schools = pupils.groupby(["lea", "school"], as_index=False).agg(
        points=("score", "sum"), entrants=("score", "size"), intake=("gcsescore", "mean")
    )
    return [
        from_file("weight gained in pregnancy", "heaped", births, "Gained MomAge Weeks", None),
        from_file("breaches of prison rules", "counts", inmates, "rules tserved priors", None),
        from_file("instalment debt", "skewed", loans, "total_bal_il annual_inc num_il_tl", None),
        from_file("loans granted", "heaped", loans, "funded_amnt annual_inc int_rate", None),
        from_file("computer prices", "business", computers, "price hd ram speed", None),
        from_file("log diamond price", "logarithms", stones, "price carat", None, "color").modelled_as(
            "log(y) ~ log(x1) + g"
        ),
        from_file("inspections of a business", "business", chains, "visits years score", None),
        clustered("schools' points", schools, "points entrants intake", None, "lea"),
    ]


def populations(field: Path | None) -> list[Population]:
    return [*_households(), *_registers()]

"""Panels of countries, states and industries: their product, trade, jobs and public finances."""

import pandas as pd
from cases import Panel, panel, r_data
from held_out_sources import from_r


def _industries() -> pd.DataFrame:
    """Jobs each March in the industries that have no published parts, with those of 2010 as a measure of size."""
    jobs = r_data("fpp3", "us_employment")  # US Bureau of Labor Statistics
    jobs = jobs[jobs.Month.str.endswith("Mar") & jobs.Series_ID.str.match(r"CEU\d\d(?!00)")].dropna()
    # After the prefix and two digits of sector, an id has an industry code that is padded with zeros.
    jobs["code"] = jobs.Series_ID.str[5:11].str.rstrip("0")
    jobs = jobs[jobs.code != "620001"]  # Health care as a whole, whose parts do not extend its code
    codes = set(jobs.code)
    jobs = jobs[~jobs.code.isin({code[:length] for code in codes for length in range(len(code))})]
    return jobs.assign(base=jobs.Series_ID.map(jobs[jobs.Month == "2010 Mar"].set_index("Series_ID").Employed))


def _occupations() -> pd.DataFrame:
    """Workers in each occupation per million residents, with those of 2000 as a measure of size."""
    shares = r_data("Ecdat", "OCC1950").set_index("rownames")  # IPUMS USA, Ruggles and others
    shares = shares[(shares.index <= 970) & (shares["2000"] > 0)]  # The higher codes are not occupations.
    workers = (1e6 * shares).round().reset_index()
    # The survey's own classification of occupations changed in 2010.
    return workers.melt(["rownames", "2000"], [str(year) for year in range(2002, 2010)], "year", "workers")


def _product() -> list[Panel]:
    countries = r_data("gapminder", "gapminder").eval("gdp = gdpPercap * pop / 1e6")  # Gapminder
    nations = r_data("plm", "SumHes").query("sr > 0")  # Summers and Heston (1991)
    nations["saving"] = (nations.sr / 100 * nations.gdp * nations["pop"] / 1000).round(1)
    incomes = r_data("Ecdat", "Cigarette")  # Jonathan Gruber, by way of Stock and Watson (2003)
    economies = r_data("dslabs", "gapminder")  # World Bank, by way of Gapminder
    economies["product"] = (economies.gdp / 1e6).round(1)
    sectors = from_r("collapse", "GGDC10S")  # Timmer, de Vries and de Vries (2015), the GGDC 10-Sector Database
    sectors = sectors.melt(["Country", "Year", "Variable"], sectors.loc[:, "AGR":"OTH"].columns, "sector")
    sectors = sectors.pivot_table("value", ["Year", "Country", "sector"], "Variable").round(2).reset_index()
    sectors["industry"] = sectors.Country + sectors.sector
    # Value added is in each country's own currency, so only countries that share the euro are added up.
    euro = sectors.query("Country in ['ESP', 'FRA', 'ITA', 'NLD'] and Year <= 2009")
    rich = r_data("stevedata", "pwt_sample").round({"rnna": 0, "emp": 3})  # Penn World Table 10.0
    return [
        panel("national product", countries, "year country gdp pop"),
        panel("state product", r_data("plm", "Produc"), "year state gsp emp"),  # Munnell (1990)
        panel("national saving", nations, "year country saving pop"),
        panel("domestic product", economies, "year country product population"),
        panel("personal income", incomes, "year state income pop"),
        panel("value added by sector", euro, "Year industry VA EMP", waves=6),
        panel("factory employment", sectors.query("sector == 'MAN' and Year <= 2010"), "Year Country EMP VA", waves=6),
        panel("capital stock", rich, "year isocode rnna emp", waves=6),
    ]


def _trade_and_aid() -> list[Panel]:
    # Countries whose names are spelt otherwise in this table drop out of the joins.
    people = r_data("gt", "countrypops").rename(columns={"country_name": "country"})  # World Bank
    coffee = r_data("stevedata", "coffee_imports")  # International Coffee Organization
    coffee = coffee.merge(people, on=["country", "year"]).round({"value": 3})
    vehicles = r_data("stevedata", "mvprod")  # Organisation Internationale des Constructeurs d'Automobiles
    vehicles = vehicles.merge(people, on=["country", "year"])
    aid = r_data("stevedata", "USFAHR").query("nomoblig > 0")  # The US Greenbook, for years some way apart
    smokers = r_data("plm", "Cigar").eval("packs = sales * pop").round({"packs": 0})  # Baltagi and Levin (1992)
    recipients = from_r("collapse", "wlddev").query("year <= 2019")  # World Bank, World Development Indicators
    recipients["aid"] = (recipients.ODA / 1e6).round(2)
    return [
        panel("coffee imports", coffee, "year country value population"),
        panel("vehicles built", vehicles, "year country value population"),
        panel("foreign aid", aid, "year country nomoblig pop"),
        panel("cigarette sales", smokers, "year state packs pop16"),
        panel("net aid received", recipients, "year iso3c aid POP", waves=6),
    ]


def _jobs() -> list[Panel]:
    wages = r_data("Ecdat", "Crime").round({"wmfg": 2, "wcon": 2})  # Cornwell and Trumbull (1994)
    return [
        panel("jobs by industry", _industries(), "Month Series_ID Employed base"),
        panel("workers by occupation", _occupations(), "year rownames workers 2000"),
        panel("factory wages by county", wages, "year county wmfg wcon", waves=6),
    ]


def _public_finance() -> list[Panel]:
    towns = r_data("AER", "Municipalities")  # Dahlberg and Johansson (2000), from Statistics Sweden
    amounts = ["expenditures", "grants", "revenues"]
    towns[amounts] = (1e6 * towns[amounts]).round()
    counties = r_data("wooldridge", "crime4")  # Cornwell and Trumbull (1994)
    welfare = r_data("wooldridge", "lowbrth")  # Statistical Abstract of the United States
    roads = r_data("plm", "Produc").query("year <= 1978")  # Munnell (1990)
    return [
        panel("municipal spending", towns, "year municipality expenditures grants"),
        panel("county tax revenue", counties, "year county taxpc density"),
        panel("welfare recipients", welfare, "year stateabb afdcprt popul"),
        panel("grants to municipalities", towns.query("year <= 1984"), "year municipality grants revenues"),
        panel("water and sewer capital", roads, "year state water emp", waves=6),
    ]


def economy_panels() -> list[Panel]:
    return _product() + _trade_and_aid() + _jobs() + _public_finance()

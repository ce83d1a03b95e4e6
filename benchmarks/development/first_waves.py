"""The populations that first waves are drawn from."""

from pathlib import Path

import pandas as pd
from cases import r_data
from held_out_sources import from_r
from populations import Population, clustered, from_file, real, simulated

from .sources import companies, examinations, read_field, wives


def _drinkers() -> pd.DataFrame:
    """The count of drinks is 99 where it is unknown, and blank for those who do not drink."""
    adults = r_data("stevedata", "nesarc_drinkspd")  # NESARC 2001-02
    return adults.assign(drinks=adults.s2aq8b.fillna(0).mask(adults.s2aq8b == 99))


def _household_files(field: Path) -> list[Population]:
    homes, diet, exam = read_field(field, "homes"), read_field(field, "diet"), read_field(field, "exam")
    housing = read_field(field, "housing").query("HINCP > 0")
    exam["site"] = pd.factorize(exam.location)[0]
    return [
        from_file("propane", "zero-inflated", homes, "DOLLARLP TOTSQFT_EN HDD65", "NWEIGHT"),
        from_file("plain water", "zero-inflated", diet, "DR1_320Z BMXWT RIDAGEYR", "WTDRD1"),
        from_file("thermostat", "heaped", homes, "WinterTempNight HDD65 TOTSQFT_EN", "NWEIGHT"),
        from_file("diabetes", "binary", exam, "diabetes age bmi", "finalwgt"),
        from_file("household size", "counts", housing, "NP HINCP", "WGTP", "TEN"),
        from_file("log income", "logarithms", housing, "HINCP NP", "WGTP").modelled_as("log(y) ~ x1"),
        from_file("log gas", "logarithms", homes, "DOLLARNG HDD65", "NWEIGHT").modelled_as("log1p(y) ~ x1"),
        clustered("haematocrit", exam, "hct age female", "finalwgt", "site"),
    ]


def _living_conditions_files(field: Path) -> list[Population]:
    homes, exam = read_field(field, "living standards"), examinations(field)
    residents = read_field(field, "residents")
    residents = residents.query("AGEP >= 16").eval("working = ESR <= 2")
    return [
        from_file("schooling", "zero-inflated", homes, "reduexpp totcons capita", "weight"),
        from_file("poverty ratio", "heaped", exam, "INDFMPIR RIDAGEYR DMDHHSIZ", "WTMEC2YR"),
        from_file("mercury", "skewed", exam, "LBXTHG RIDAGEYR BMXWT", "WTSH2YR"),
        from_file("working", "binary", residents, "working AGEP SEX", "PWGTP"),
        from_file("arrests", "counts", read_field(field, "custody"), "numarr agefirst age", "finalwt"),
        from_file("log durables", "logarithms", homes, "rdurcons totcons", "weight").modelled_as("log1p(y) ~ log(x1)"),
    ]


def _establishment_files(field: Path) -> list[Population]:
    services = read_field(field, "services")
    trading = services.query("sales > 0 and staff > 0")
    colleges = read_field(field, "colleges").query("year == 2017")
    return [
        from_file("exports", "zero-inflated", services, "exports staff", None),
        from_file("small farms", "counts", read_field(field, "counties"), "smallf92 farms92", None, "region"),
        from_file("service sales", "business", services, "sales staff", None),
        from_file("value added", "business", read_field(field, "enterprises"), "va.imp2 emp.num", "weight"),
        from_file("applications", "business", colleges, "true_APPLCN true_ENRLT", None),
        from_file("log sales", "logarithms", trading, "sales staff", None).modelled_as("log(y) ~ log(x1)"),
    ]


def _from_r_packages() -> list[Population]:
    examined = from_r("survey", "nhanes")  # NCHS, NHANES 2009-10
    examined["age"] = examined.agecat.map({"(0,19]": 10, "(19,39]": 30, "(39,59]": 50, "(59,Inf]": 70})
    examined["site"] = 10 * examined.SDMVSTRA + examined.SDMVPSU
    communes = from_r("sampling", "swissmunicipalities")  # Swiss Federal Statistical Office, by way of Tillé and Matei
    counties = from_r("survey", "election")  # The US presidential election of 2004, by way of Lumley
    schools = from_r("survey", "api", "apipop")  # California Department of Education
    houses = from_r("spData", "house", "house@data")  # Lucas County, Ohio, by way of LeSage
    return [
        clustered("high cholesterol", examined, "HI_CHOL age RIAGENDR", "WTMEC2YR", "site"),
        from_file("industrial land", "business", communes, "Airind POPTOT HApoly", None),
        from_file("votes cast", "business", counties, "votes TotPrecincts", None),
        clustered("pupils tested", schools, "api.stu enroll meals", None, "cnum"),
        from_file("log sale price", "logarithms", houses, "price TLA yrbuilt", None).modelled_as(
            "log(y) ~ log(x1) + x2"
        ),
    ]


def _spending() -> list[Population]:
    donors = r_data("wooldridge", "charity")  # Franses and Paap (2001)
    budgets = r_data("Ecdat", "BudgetFood").eval("food = wfood * totexp").round({"food": 0})  # Delgado and Mora (1998)
    smokers = r_data("Ecdat", "Tobacco")  # Belgium's National Institute of Statistics, 1995-96
    smokers = smokers.eval("spending = exp(lnx)\ntobacco = stobacco * spending").round({"spending": 0, "tobacco": 0})
    british = r_data("Ecdat", "BudgetUK")  # Blundell, Duncan and Pendakur (1998)
    cardholders = r_data("AER", "CreditCard")  # Greene (2003)
    return [
        from_file("gifts", "heaped", donors, "gift weekslast propresp", None),
        from_file("food spending", "household", budgets, "food totexp size", None),
        from_file("tobacco", "zero-inflated", smokers, "tobacco spending nadults", None),
        from_file("weekly spending", "household", british, "totexp income age", None),
        from_file("card spending", "zero-inflated", cardholders, "expenditure income age", None),
    ]


def _income_and_wealth() -> list[Population]:
    savers = r_data("wooldridge", "k401ksubs")  # Abadie (2003), from the 1991 SIPP
    earners = r_data("stevedata", "gss_wages").query("year >= 2014")  # NORC, General Social Survey
    borrowers = r_data("openintro", "loans_full_schema")  # Lending Club
    applicants = r_data("modeldata", "credit_data")  # Lluís Belanche, by way of Gaston Sanchez
    families = r_data("Ecdat", "Workinghours")  # Lee (1995), from the Panel Study of Income Dynamics
    residents = r_data("openintro", "acs12")  # American Community Survey 2012
    chileans = r_data("carData", "Chile")  # FLACSO/Chile, 1988
    debtors = r_data("causaldata", "credit_cards")  # UCI Machine Learning Repository, by way of Huntington-Klein
    return [
        from_file("net assets", "skewed", savers, "nettfa inc age", None),
        from_file("personal income", "skewed", earners, "realrinc age prestg10", None, "educcat"),
        from_file("borrowers' income", "skewed", borrowers, "annual_income total_credit_limit", None, "homeownership"),
        from_file("applicants' assets", "zero-inflated", applicants, "Assets Income Age", None),
        from_file("income in brackets", "heaped", chileans, "income age", None, "region"),
        from_file("other family income", "skewed", families, "income age education", None),
        from_file("card balances", "skewed", debtors, "BillApril AGE", None),
        from_file("residents' income", "zero-inflated", residents, "income age", None, "gender"),
    ]


def _work() -> list[Population]:
    workers = r_data("AER", "CPS1988")  # US Census Bureau, Current Population Survey
    claims = r_data("wooldridge", "injury")  # Meyer, Viscusi and Durbin (1995)
    canadians = r_data("carData", "SLID")  # Statistics Canada, Survey of Labour and Income Dynamics 1994
    adults = r_data("stevedata", "mm_nhis")  # National Health Interview Survey 2009
    mothers = r_data("wooldridge", "labsup")  # Angrist and Evans (1998)
    mothers["earnings"] = (1000 * mothers.labinc).round()
    couples = r_data("wooldridge", "cps91")  # Daniel Hamermesh, from the Current Population Survey of May 1991
    developers = r_data("modeldata", "stackoverflow").round({"Salary": 0})  # Stack Overflow, by Julia Silge
    return [
        from_file("log wages", "logarithms", workers, "wage experience education", None).modelled_as(
            "log(y) ~ x1 + x2"
        ),
        from_file("weeks on benefit", "skewed", claims, "durat prewage hosp", None),
        from_file("wives' hours", "zero-inflated", wives(), "whrswk experience kidslt6", "wght"),
        from_file("log hourly pay", "logarithms", canadians, "wages age education", None).modelled_as(
            "log(y) ~ x1 + x2"
        ),
        from_file("mothers' earnings", "zero-inflated", mothers, "earnings educ age", None),
        from_file("employed", "binary", adults, "empl age yedu", "perweight"),
        from_file("husbands' hours", "heaped", couples, "hushrs husage huseduc", None),
        from_file("log salary", "logarithms", developers, "Salary YearsCodedJob", None, "Country").modelled_as(
            "log(y) ~ x1 + g"
        ),
    ]


def _health_care() -> list[Population]:
    patients = r_data("Ecdat", "MedExp")  # RAND Health Insurance Experiment
    elderly = r_data("AER", "NMES1988")  # US National Medical Expenditure Survey
    covered = r_data("AER", "HealthInsurance").eval("insured = insurance == 'yes'")  # Medical Expenditure Panel Survey
    australians = r_data("AER", "DoctorVisits")  # Australian Health Survey 1977-78
    vietnamese = r_data("Ecdat", "VietNamI")  # World Bank, Vietnam Living Standards Survey 1997
    stays = r_data("COUNT", "medpar")  # Arizona's Medicare patients of 1991, by way of Hilbe
    operations = r_data("COUNT", "azpro")  # Arizona Medpar files 1991, by way of Hilbe
    return [
        from_file("medical bills", "zero-inflated", patients, "med age ndisease", None),
        from_file("doctor visits", "counts", elderly, "visits school chronic", None, "health"),
        from_file("insured", "binary", covered, "insured age family", None),
        from_file("consultations", "counts", australians, "visits illness reduced", None),
        from_file("pharmacy visits", "counts", vietnamese, "pharvis illdays lnhhexp", None),
        clustered("length of stay", stays, "los type age80", None, "provnum"),
        clustered("days in hospital", operations, "los procedure admit", None, "hospital"),
    ]


def _people() -> list[Population]:
    teenagers = r_data("openintro", "yrbss")  # CDC, Youth Risk Behavior Surveillance System
    women = r_data("wooldridge", "fertil2")  # Botswana's Demographic and Health Survey 1988
    births = r_data("wooldridge", "bwght2")  # Zhehui Luo, from birth certificates and NCHS files
    assays = r_data("survival", "flchain")  # Dispenzieri and others (2012)
    norwegians = r_data("stevedata", "ESS10NO")  # European Social Survey, round 10
    voters = r_data("carData", "CES11")  # Canadian National Election Study 2011
    voters["graduate"] = voters.education.isin(["bachelors", "higher"])
    voters["religion"] = voters.importance.map({"not": 1, "notvery": 2, "somewhat": 3, "very": 4})
    voters["town"] = voters.urban == "urban"
    men = r_data("wooldridge", "crime1")  # Grogger (1991)
    pupils = r_data("mlmRev", "Hsb82")  # High School and Beyond 1982
    pupils = pupils.assign(female=pupils.sx == "Female", school=pd.factorize(pupils.school)[0])
    return [
        from_file("teenagers' weight", "household", teenagers, "weight height age", None),
        from_file("children born", "counts", women, "ceb age educ", None),
        from_file("drinks a day", "counts", _drinkers(), "drinks age sex", None),
        from_file("birth weight", "household", births, "bwght mage npvis", None),
        from_file("light chains", "skewed", assays, "kappa creatinine age", None),
        from_file("years of schooling", "household", norwegians, "eduyrs agea female", "pspwght"),
        from_file("graduates", "binary", voters, "graduate religion town", "weight"),
        from_file("arrests in a year", "counts", men, "narr86 inc86 pcnv", None),
        clustered("mathematics", pupils, "mAch ses female", None, "school"),
    ]


def _establishments_and_property() -> list[Population]:
    plans = r_data("wooldridge", "k401k")  # Papke (1995)
    houses = r_data("modeldata", "ames")  # De Cock (2011)
    schools = r_data("wooldridge", "meap01")  # Michigan Department of Education
    films = r_data("ggplot2movies", "movies").query("budget > 0")  # IMDb. A budget of 0 is taken as unknown.
    plots = r_data("mosaicData", "SaratogaHouses")  # Collected by Candice Corvetti
    farms = r_data("causaldata", "social_insure")  # Cai, de Janvry and Sadoulet (2015)
    staff = r_data("wooldridge", "elem94_95")  # Michigan Department of Education, by way of Leslie Papke
    staff["payroll"] = (staff.avgsal * staff.staff * staff.enrol / 1000).round()  # Staff is given per 1,000 pupils.
    loans = r_data("wooldridge", "loanapp")  # Federal Reserve Bank of Boston, by way of Hunter and Walker (1996)
    return [
        from_file("plan members", "business", plans, "totpart totemp", None),
        from_file("company sales", "business", companies(), "sales assets marketvalue", None),
        from_file("house prices", "business", houses, "Sale_Price Gr_Liv_Area Lot_Area", None),
        from_file("school budgets", "business", schools, "expend enroll lunch", None),
        from_file("film budgets", "business", films, "budget votes length", None),
        from_file("log land value", "logarithms", plots, "landValue livingArea age", None).modelled_as(
            "log(y) ~ log(x1) + x2"
        ),
        from_file("area under rice", "business", farms, "ricearea_2010 agpop age", None),
        from_file("school payrolls", "business", staff, "payroll enrol lunch", None),
        from_file("mortgages applied for", "business", loans, "loanamt appinc price", None),
    ]


def populations(field: Path | None) -> list[Population]:
    """Without a field folder, return those that need only Python packages: the rest need the folder or R."""
    found = simulated() + _spending() + _income_and_wealth() + _work() + _health_care() + _people()
    found += _establishments_and_property()
    if field:
        found += real(field) + _household_files(field) + _living_conditions_files(field) + _establishment_files(field)
        found += _from_r_packages()
    return found

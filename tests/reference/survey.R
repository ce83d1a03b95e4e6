# Writes the values that the tests hold survdiag to, from R's survey package.
#
#   Rscript tests/reference/survey.R [FIELD_DATA_FOLDER]
#
# It needs survey 4.4 or later, since earlier versions measure a lonely PSU from zero.
# Each case pairs survdiag's description of a design with R's. With a folder, the script also
# rewrites field.json, for the large public-use files that the repository does not hold.

suppressMessages({library(survey); library(jsonlite)})
stopifnot(packageVersion("survey") >= "4.4")
options(survey.use_rcpp = FALSE)  # The compiled code returns zero for a variance as small as 1e-20.
stored <- function(name) file.path("tests/data", name)
cases <- list()

record <- function(name, data, formula, design, beta, covariance, df, n, ...) {
  cases[[name]] <<- list(data = data, formula = formula, design = design, estimate = I(unname(beta)),
                         std_error = I(unname(sqrt(diag(covariance)))), residual_df = df, n = n, ...)
}

add <- function(name, data, formula, design, r_design, r_formula = formula, ...) {
  model <- suppressWarnings(svyglm(as.formula(r_formula), r_design))
  record(name, data, formula, design, coef(model), vcov(model), model$df.residual, sum(model$prior.weights > 0),
         p_value = I(unname(suppressWarnings(coef(summary(model)))[, 4])), ...)
}

# svyglm hands replicate weights to glm.fit, which skips negative ones. The normal equations use them.
add_by_normal_equations <- function(name, data, formula, design, r_design, r_formula = formula, ...) {
  frame <- model.frame(as.formula(r_formula), r_design$variables, na.action = na.pass)
  used <- complete.cases(frame) & weights(r_design, "sampling") > 0
  x <- model.matrix(as.formula(r_formula), frame[used, , drop = FALSE])
  y <- frame[used, 1]
  solved <- withReplicates(r_design[used, ], function(w, rows) drop(solve(crossprod(x * w, x), crossprod(x * w, y), tol = 0)))
  record(name, data, formula, design, coef(solved), as.matrix(vcov(solved)), degf(r_design) + 1 - ncol(x), sum(used), ...)
}

save_cases <- function(name) {
  write_json(cases, stored(name), digits = I(15), auto_unbox = TRUE, null = "null", na = "null")
  cases <<- list()
}

# California schools.
api <- "api00 ~ ell + meals + mobility"
strat <- read.csv(stored("apistrat.csv")); one <- read.csv(stored("apiclus1.csv")); two <- read.csv(stored("apiclus2.csv"))
by_type <- list(weight = "pw", strata = "stype", fpc = "fpc")
stratified <- svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = strat)
add("stratified, fpc", "apistrat.csv", api, by_type, stratified)
add("factors and transforms", "apistrat.csv", "log(api00) ~ stype + awards + I(ell^2) + meals:stype", by_type, stratified)
add("domain", "apistrat.csv", api, by_type, subset(stratified, ell >= 10 & stype != "H"), domain = "ell >= 10 and stype != 'H'")
add("mean", "apistrat.csv", "api00 ~ 1", by_type, stratified)
ratio <- svyratio(~api.stu, ~enroll, stratified)
record("ratio", "apistrat.csv", "api.stu ~ 0 + enroll", by_type, coef(ratio), vcov(ratio), 197, 200, variance = "enroll")
add("weights from the fpc", "apistrat.csv", api, list(strata = "stype", fpc = "fpc"), svydesign(~1, strata = ~stype, fpc = ~fpc, data = strat))
add("no design", "apistrat.csv", api, setNames(list(), character()), suppressWarnings(svydesign(~1, data = strat)))
plain <- lm(as.formula(api), strat)
record("ordinary least squares", "apistrat.csv", api, list(variance = "model"), coef(plain), vcov(plain), 196, 200, r_squared = summary(plain)$r.squared)
clustered <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = one)
add("one stage", "apiclus1.csv", api, list(weight = "pw", psu = "dnum", fpc = "fpc"), clustered,
    r_squared = summary(lm(as.formula(api), one, weights = pw))$r.squared)
add("built jk1", "apiclus1.csv", api, list(weight = "pw", psu = "dnum", fpc = "fpc", replicates = list(method = "jackknife")), as.svrepdesign(clustered, mse = TRUE))
staged <- svydesign(~dnum + snum, weights = ~pw, fpc = ~fpc1 + fpc2, data = two)
two_stages <- list(weight = "pw", psu = c("dnum", "snum"), fpc = c("fpc1", "fpc2"))
add("two stages", "apiclus2.csv", api, two_stages, staged)
add("two stages, missing values", "apiclus2.csv", "api00 ~ enroll + ell", two_stages, staged)
add("two stages, no fpc", "apiclus2.csv", api, two_stages[1:2], svydesign(~dnum + snum, weights = ~pw, data = two))

# A made-up three-stage sample, with one column for each awkward case.
set.seed(1)
made <- expand.grid(person = 1:2, house = 1:3, psu = 1:2, stratum = 1:7)
n <- nrow(made); cluster <- 2 * made$stratum + made$psu - 2
made <- within(made, {
  x <- round(rnorm(n, 50, 10), 1); dollars <- round(rlnorm(n, 20, 1)); group <- sample(c("a", "b", "c"), n, TRUE)
  y <- round(3 + 0.4 * x + 2e-9 * dollars + (group == "b") + rnorm(14)[cluster] + rnorm(n), 3)
  w <- round(runif(n, 5, 60), 2); pi <- 1 / w; w0 <- replace(w, c(3, 40:42), 0)
  gappy <- replace(y, c(which(cluster == 3), 50, 61), NA); age <- replace(sample(18:90, n, TRUE), c(2, 30), NA)
  count1 <- 3 + 2 * stratum; count2 <- 4 + cluster; count3 <- 2 + house; share <- 2 / count1
  take_all <- replace(count1, stratum == 2, 2)
  uneven <- replace(stratum, cluster == 14, 8); uneven <- replace(uneven, stratum == 2, 1); id <- cluster
  sure <- as.integer(cluster == 1); parted <- replace(uneven, sure == 1, 9); parted_share <- sure
  lone_house <- replace(house, cluster == 5, 1)
  rare <- ifelse(cluster == 4 & house == 1, "yes", "no")
})
for (r in 1:12) made[[paste0("rep", r)]] <- round(made$w * runif(14, 0.3, 1.7)[cluster], 3)
for (r in 1:12) made[[paste0("factor", r)]] <- round(runif(14, 0.3, 1.7)[cluster], 3)
for (r in 1:12) made[[paste0("signed", r)]] <- made[[paste0("rep", r)]] * replace(rep(1, n), 5 * r, -0.3)
write.csv(made, stored("made.csv"), row.names = FALSE, na = "")
made <- read.csv(stored("made.csv"))
f <- "y ~ x + dollars + group"
base <- list(weight = "w", strata = "stratum", psu = "psu")
nested <- function(ids = ~psu, strata = ~stratum, weights = ~w, ...) svydesign(ids, strata = strata, weights = weights, data = made, nest = TRUE, ...)
add("PSU numbers restart", "made.csv", f, base, nested())
add("fpc as counts", "made.csv", f, c(base, fpc = "count1"), nested(fpc = ~count1))
add("fpc as fractions", "made.csv", f, c(base, fpc = "share"), nested(fpc = ~share))
add("certainty stratum", "made.csv", f, c(base, fpc = "take_all"), nested(fpc = ~take_all))
stages <- list(weight = "w", strata = "stratum", psu = c("psu", "house", "person"), fpc = c("take_all", "count2", "count3"))
deep <- nested(~psu + house + person, fpc = ~take_all + count2 + count3)
add("three stages", "made.csv", f, stages, deep)
add("three stages, domain", "made.csv", f, stages, subset(deep, age >= 40), domain = "age >= 40")
add("probabilities", "made.csv", f, c(base[-1], probability = "pi"), nested(weights = NULL, probs = ~pi))
add("zero weights", "made.csv", f, modifyList(base, list(weight = "w0")), nested(weights = ~w0))
add("a PSU emptied by missing values", "made.csv", "gappy ~ x", base, nested())
add("blank domain values", "made.csv", "y ~ x", base, subset(nested(), !(age < 50)), domain = "not age < 50")
add("aliased term", "made.csv", "y ~ x + I(2 * x) + dollars", base, nested())
for (level in c("a", "b", "c"))
  add(paste("group", level), "made.csv", "y ~ x", base, subset(nested(), group == level), domain = sprintf("group == '%s'", level))

for (choice in c("remove", "certainty", "adjust", "average")) {
  options(survey.lonely.psu = choice)
  design <- list(weight = "w", strata = "uneven", psu = "id", lonely_psu = choice)
  lonely <- nested(~id, ~uneven)
  add(paste("lonely", choice), "made.csv", f, design, lonely)
  add(paste("lonely", choice, "in a domain"), "made.csv", "y ~ x", design, subset(lonely, stratum != 3), domain = "stratum != 3")
  if (choice != "average")
    add(paste("lonely", choice, "at stage 2"), "made.csv", f,
        list(weight = "w", strata = "stratum", psu = c("psu", "lone_house"), fpc = c("count1", "count2"), lonely_psu = choice),
        nested(~psu + lone_house, fpc = ~count1 + count2))
  built <- as.svrepdesign(lonely, "JKn", mse = TRUE)
  built$degf <- degf(lonely)  # Under "adjust", R would count a degree of freedom for each lonely PSU.
  add(paste("built jackknife, lonely", choice), "made.csv", f,
      c(design, list(replicates = list(method = "jackknife"))), built)
}
options(survey.lonely.psu = "remove")
made$parted_share <- pmax(made$parted_share, 1e-14)
add("certainty PSU", "made.csv", f, list(weight = "w", strata = "uneven", psu = "id", certainty = "sure", lonely_psu = "remove"),
    nested(~id, ~parted, fpc = ~parted_share))
options(survey.lonely.psu = "fail")
jackknife <- list(replicates = list(method = "jackknife"))
add("built jkn, fpc", "made.csv", f, c(base, fpc = "take_all", jackknife), as.svrepdesign(nested(fpc = ~take_all), "JKn", mse = TRUE))

from_file <- function(name, settings, ..., columns = "rep", mse = TRUE, adder = add) {
  r_design <- suppressWarnings(svrepdesign(data = made, weights = ~w, repweights = made[paste0(columns, 1:12)], mse = mse, ...))
  design <- list(weight = "w", replicates = c(list(columns = paste0(columns, "\\d+")), settings))
  adder(name, "made.csv", f, design, r_design)
  invisible(list(design = design, r_design = r_design))
}
rscales <- rep(c(1 / 2, 2 / 3, 3 / 4), 4)
brr <- from_file("brr", list(method = "brr"), type = "BRR")
add("brr, domain", "made.csv", "gappy ~ x", brr$design, subset(brr$r_design, age >= 40), domain = "age >= 40")
from_file("brr, centred on the mean", list(method = "brr", center = "mean"), type = "BRR", mse = FALSE)
from_file("fay", list(method = "fay", rho = 0.3), type = "Fay", rho = 0.3)
from_file("jk1", list(method = "jk1"), type = "JK1", scale = 11 / 12)
from_file("jkn", list(method = "jkn", rscales = rscales), type = "JKn", rscales = rscales)
from_file("paired jackknife", list(method = "jk2"), type = "JK2")
from_file("bootstrap", list(method = "bootstrap"), type = "bootstrap")
from_file("successive differences", list(method = "sdr"), type = "successive-difference")
from_file("custom", list(method = "custom", scale = 0.37, rscales = rscales), type = "other", scale = 0.37, rscales = rscales)
from_file("factors", list(method = "brr", combined = FALSE), type = "BRR", columns = "factor", combined.weights = FALSE)
from_file("negative replicate weights", list(method = "sdr"), type = "successive-difference", columns = "signed", adder = add_by_normal_equations)

# The Horvitz-Thompson variance, from a full matrix of Midzuno's joint probabilities.
towns <- read.csv(stored("andalusia120.csv")); towns$pi <- 1 / towns$weight
joint <- 119 / 706 * (outer(towns$pi, towns$pi, "+") - 120 / 707); diag(joint) <- towns$pi
pps <- svydesign(~1, fpc = ~pi, data = towns, pps = ppsmat(joint, tolerance = 0), variance = "HT")
add("Horvitz-Thompson", "andalusia120.csv", "irpf ~ enterprises + energy",
    list(weight = "weight", variance = "horvitz_thompson", sampling = "midzuno", population_size = 708), pps)
save_cases("survey.json")

# Classical statistics from base R.
duncan <- lm(prestige ~ income + education, read.csv(stored("duncan.csv")))
write.csv(data.frame(hat_value = hatvalues(duncan), internal_residual = rstandard(duncan), studentized_residual = rstudent(duncan),
                     cooks_d = cooks.distance(duncan), ols_dffits = dffits(duncan), covratio = covratio(duncan),
                     dfbetas = dfbetas(duncan)), stored("duncan_units.csv"), row.names = FALSE)

field <- commandArgs(TRUE)[1]
if (!is.na(field)) {
  at <- function(name) file.path(field, name)
  nhanes <- function(weight) list(weight = weight, strata = "SDMVSTRA", psu = "SDMVPSU")
  second <- as.data.frame(haven::zap_labels(haven::read_dta(at("nhanes2.dta"))))
  design <- svydesign(~psu, strata = ~strata, weights = ~finalwgt, data = second, nest = TRUE)
  described <- list(weight = "finalwgt", strata = "strata", psu = "psu")
  add("NHANES II", "nhanes2.dta", "hdresult ~ age + female + weight", described, design)
  add("NHANES II, domain", "nhanes2.dta", "bpsystol ~ age + weight", described, subset(design, age >= 70 & female == 1), domain = "age >= 70 and female == 1")
  add("NHANES 2007", "nhanes2007.csv", "BMXWT ~ RIDAGEYR + GENDER + DR1TKCAL", nhanes("WTDRD1"),
      svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTDRD1, data = read.csv(at("nhanes2007.csv")), nest = TRUE))
  joined <- merge(merge(haven::read_xpt(at("DEMO_I.XPT")), haven::read_xpt(at("BMX_I.XPT")), all.x = TRUE), haven::read_sas(at("pbcd_i.sas7bdat")), all.x = TRUE)
  add("NHANES 2015", c("DEMO_I.XPT", "BMX_I.XPT", "pbcd_i.sas7bdat"), "log(LBXBPB) ~ RIDAGEYR + BMXBMI + RIAGENDR", nhanes("WTMEC2YR"),
      svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, data = joined, nest = TRUE))
  add("RECS", "recs2015.csv.gz", "TOTALDOL ~ TOTSQFT_EN + HDD65 + Region", list(weight = "NWEIGHT", replicates = list(columns = "BRRWT\\d+", method = "fay", rho = 0.5)),
      svrepdesign(data = read.csv(at("recs2015.csv.gz")), weights = ~NWEIGHT, repweights = "BRRWT[0-9]+", type = "Fay", rho = 0.5, mse = TRUE))
  acs <- function(name, weight, pattern) svrepdesign(data = read.csv(at(name)), weights = weight, repweights = pattern, type = "successive-difference", mse = TRUE)
  housing <- acs("acs2015_wa_housing.csv.gz", ~WGTP, "wgtp[0-9]+")
  described <- list(weight = "WGTP", replicates = list(columns = "wgtp\\d+", method = "sdr"))
  add_by_normal_equations("ACS housing", "acs2015_wa_housing.csv.gz", "HINCP ~ NP + C(TEN)", described, housing, "HINCP ~ NP + factor(TEN)",
                          svyglm_std_error = unname(SE(suppressWarnings(svyglm(HINCP ~ NP + factor(TEN), housing)))))
  add_by_normal_equations("ACS persons", "acs2016_seattle_persons.csv", "AGEP ~ SEX", list(weight = "PWGTP", replicates = list(columns = "pwgtp\\d+", method = "sdr")),
                          acs("acs2016_seattle_persons.csv", ~PWGTP, "pwgtp[0-9]+"))
  save_cases("field.json")
}

# Writes R's values for tables, for logistic and Poisson models, and under calibration.
#
#   Rscript tests/reference/tables_and_models.R

suppressMessages({library(survey); library(jsonlite)})
stopifnot(packageVersion("survey") >= "4.4")
options(survey.use_rcpp = FALSE)
stored <- function(name) file.path("tests/data", name)
strat <- read.csv(stored("apistrat.csv")); one <- read.csv(stored("apiclus1.csv")); two <- read.csv(stored("apiclus2.csv"))
made <- read.csv(stored("made.csv"))
strat$poor <- strat$meals > 50; one$poor <- one$meals > 50; two$poor <- two$meals > 50

# The totals are those of apipop. The samples, with their calibrated weights, are kept for the tests.
clustered <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = one)
stratified <- svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = strat)
staged <- svydesign(~dnum + snum, weights = ~pw, fpc = ~fpc1 + fpc2, data = two)
types <- c(`(Intercept)` = 6194, stypeH = 755, stypeM = 1018)
linear <- calibrate(clustered, ~stype + api99, c(types, api99 = 3914069))
crossed <- postStratify(stratified, ~awards + stype, cbind(expand.grid(stype = c("E", "H", "M"), awards = c("No", "Yes")), Freq = c(1111, 467, 449, 3310, 288, 569)))
deep <- calibrate(staged, ~stype, types)
keep <- function(design, name) {
  columns <- intersect(c("snum", "dnum", "stype", "awards", "api99", "api00", "ell", "meals", "enroll", "api.stu", "pw", "fpc", "fpc1", "fpc2"), names(design$variables))
  write.csv(cbind(design$variables[columns], final = sprintf("%.17g", weights(design))), stored(name), row.names = FALSE, quote = FALSE, na = "")
  name
}
# A lonely PSU under calibration. These weights are no linear calibration of the base weights, so residuals do not add to zero.
options(survey.lonely.psu = "adjust")
raked <- calibrate(svydesign(~id, strata = ~uneven, weights = ~w, data = made), ~x + group, c(3000, 140000, 900, 1100), calfun = "raking")
write.csv(cbind(made[c("uneven", "id", "person", "house", "group", "x", "y", "count2", "w")], final = sprintf("%.17g", weights(raked))),
          stored("made_calibrated.csv"), row.names = FALSE, quote = FALSE)
replicated <- function(...) suppressWarnings(svrepdesign(data = made, weights = ~w, repweights = made[paste0("rep", 1:12)], ...))
by_type <- list(weight = "pw", strata = "stype", fpc = "fpc")
by_district <- list(weight = "pw", psu = "dnum", fpc = "fpc")
two_stages <- list(weight = "pw", psu = c("dnum", "snum"), fpc = c("fpc1", "fpc2"))
calibrated <- function(design, on) modifyList(design, list(weight = "final", base_weight = "pw", calibration = on))
lonely <- function(choice) list("made.csv", list(weight = "w", strata = "uneven", psu = "id", lonely_psu = choice),
                                svydesign(~id, strata = ~uneven, weights = ~w, data = made))
designs <- list(
  "stratified" = list("apistrat.csv", by_type, stratified),
  "one stage" = list("apiclus1.csv", by_district, clustered),
  "two stages" = list("apiclus2.csv", two_stages, staged),
  "built jackknife" = list("apiclus1.csv", c(by_district, list(replicates = list(method = "jackknife"))), as.svrepdesign(clustered, mse = TRUE)),
  "calibrated" = list(keep(linear, "apiclus1_calibrated.csv"), calibrated(by_district, "stype + api99"), linear),
  "post-stratified" = list(keep(crossed, "apistrat_calibrated.csv"), calibrated(by_type, "awards:stype"), crossed),
  "two stages, calibrated" = list(keep(deep, "apiclus2_calibrated.csv"), calibrated(two_stages, "stype"), deep),
  "nested" = list("made.csv", list(weight = "w", strata = "stratum", psu = "psu"), svydesign(~psu, strata = ~stratum, weights = ~w, data = made, nest = TRUE)),
  "lonely adjust" = lonely("adjust"),
  "lonely adjust, calibrated" = list("made_calibrated.csv", list(weight = "final", base_weight = "w", calibration = "x + group", strata = "uneven", psu = "id", lonely_psu = "adjust"), raked),
  "lonely average" = lonely("average"),
  "fay" = list("made.csv", list(weight = "w", replicates = list(columns = "rep\\d+", method = "fay", rho = 0.3)), replicated(type = "Fay", rho = 0.3, mse = TRUE)),
  "bootstrap about the mean" = list("made.csv", list(weight = "w", replicates = list(columns = "rep\\d+", method = "bootstrap", center = "mean")), replicated(type = "bootstrap", mse = FALSE))
)

tables <- list(); models <- list()
for (name in names(designs)) {
  data <- designs[[name]][[1]]; described <- designs[[name]][[2]]; design <- designs[[name]][[3]]
  options(survey.lonely.psu = if (is.null(described$lonely_psu)) "fail" else described$lonely_psu)
  v <- if (startsWith(data, "made")) list(y = "y", per = "x", level = "group", by = c("person", "house"), domain = "x > 42", event = "y > 26", count = "count2", x = "x", size = "w")
       else list(y = "api00", per = "api.stu", level = "awards", by = c("stype", "poor"), domain = "meals > 20", event = "api00 > 680", count = "api.stu", x = "ell", size = "api99")
  one_sided <- function(text) as.formula(paste("~", paste(text, collapse = " + ")))
  for (narrow in c(FALSE, TRUE)) {
    part <- if (narrow) design[eval(parse(text = v$domain), design$variables), ] else design
    by <- if (narrow) v$by[1] else v$by
    domain <- if (narrow) v$domain
    add_table <- function(statistic, of, result, ...) {
      interval <- confint(result)
      cells <- do.call(paste, c(result[by], sep = "/"))
      tables[[paste0(name, ": ", statistic, if (narrow) " in a domain")]] <<- list(
        data = data, design = described, statistic = statistic, keys = list(of = of, by = I(by), domain = domain, ...), cells = I(cells),
        estimate = I(unname(coef(result))), std_error = I(unname(unlist(SE(result)))),
        ci_lower = I(unname(if (statistic == "quantile") result$ci_l else interval[, 1])))
    }
    cell_by <- function(of, f, ...) suppressWarnings(svyby(one_sided(of), one_sided(by), part, f, ...))
    add_table("total", v$y, cell_by(v$y, svytotal))
    add_table("mean", v$y, cell_by(v$y, svymean))
    add_table("proportion", v$level, cell_by(sprintf("factor(%s, levels = c(%s))", v$level, toString(shQuote(sort(unique(design$variables[[v$level]]))))), svymean))
    add_table("ratio", v$y, cell_by(v$y, svyratio, denominator = one_sided(v$per)), per = v$per)
    add_table("quantile", v$y, cell_by(v$y, svyquantile, quantiles = 0.43, qrule = "math", vartype = c("se", "ci")), q = 0.43)

    add_model <- function(family, formula, r_family) {
      # svyglm's variance uses the working weights of the last step but one, so it is restarted from its own estimate.
      fit <- function(...) suppressWarnings(do.call(svyglm, list(as.formula(formula), part, family = r_family, control = glm.control(epsilon = 1e-13, maxit = 200), ...)))
      model <- fit(start = coef(fit()))
      models[[paste0(name, ": ", family, if (narrow) " in a domain")]] <<- list(
        data = data, design = described, formula = formula, family = family, domain = domain,
        estimate = I(unname(coef(model))), std_error = I(unname(SE(model))), residual_df = model$df.residual)
    }
    add_model("binomial", sprintf("I(%s) ~ %s", v$event, v$x), quasibinomial())
    add_model("poisson", sprintf("%s ~ %s + %s + offset(log(%s))", v$count, v$x, v$level, v$size), quasipoisson())
    if (!is.null(described$calibration)) add_model("gaussian", sprintf("%s ~ %s", v$y, if (narrow) v$x else "1"), gaussian())
  }
}
write_json(tables, stored("tables.json"), digits = I(15), auto_unbox = TRUE, null = "null", na = "null")
write_json(models, stored("families.json"), digits = I(15), auto_unbox = TRUE, null = "null", na = "null")

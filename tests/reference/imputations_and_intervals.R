# Writes R's values under multiple imputation, and its intervals for proportions.
#
#   Rscript tests/reference/imputations_and_intervals.R

suppressMessages({library(survey); library(mitools); library(jsonlite)})
stopifnot(packageVersion("survey") >= "4.4")
options(survey.use_rcpp = FALSE, survey.lonely.psu = "adjust")
stored <- function(name) file.path("tests/data", name)
save_cases <- function(cases, name) write_json(cases, stored(name), digits = I(15), auto_unbox = TRUE, null = "null", na = "null")
tight <- glm.control(epsilon = 1e-13, maxit = 200)
one_sided <- function(text) as.formula(paste("~", text))

# The made-up sample in three imputations. A number, a count, a cell, the domain and one weight are all imputed.
set.seed(2)
made <- read.csv(stored("made.csv"))[c("stratum", "psu", "uneven", "id", "count1", "w", "x", "y", "group", "count2", paste0("rep", 1:12))]
n <- nrow(made); made$unit <- seq_len(n)
missing <- lapply(1:4, function(column) sample(n, 25))
stacked <- do.call(rbind, lapply(1:3, function(k) within(made, {
  y[missing[[1]]] <- round(y[missing[[1]]] + rnorm(25, 0, 2), 3); x[missing[[2]]] <- round(x[missing[[2]]] + rnorm(25, 0, 6), 1)
  group[missing[[3]]] <- sample(c("a", "b", "c"), 25, TRUE); count2[missing[[4]]] <- rpois(25, 11)
  redone <- round(w * runif(n, 0.9, 1.1), 2); flat <- 9; draw <- k
})))
write.csv(stacked, stored("made_imputed.csv"), row.names = FALSE, quote = FALSE)

# The same sample with five plausible values of two scores.
wide <- made[c("unit", "w", "x", "group", "count2", paste0("rep", 1:12))]
for (k in 1:5) wide[paste0("PV", k, c("MATH", "READ"))] <- round(18 * made$y + matrix(rnorm(2 * n, 0, 30), n), 2)
write.csv(wide, stored("made_plausible.csv"), row.names = FALSE, quote = FALSE)

nested <- function(data, ids = ~psu, strata = ~stratum, weights = ~w, ...) svydesign(ids, strata = strata, weights = weights, data = data, nest = TRUE, ...)
fay <- function(data) svrepdesign(data = data, weights = ~w, repweights = data[paste0("rep", 1:12)], type = "Fay", rho = 0.5, mse = TRUE)
by_psu <- list(weight = "w", strata = "stratum", psu = "psu")
by_fay <- list(weight = "w", replicates = list(columns = "rep\\d+", method = "fay", rho = 0.5))
designs <- list(
  "linearization" = list(c(by_psu, fpc = "count1"), function(data) nested(data, fpc = ~count1)),
  "weights that differ" = list(modifyList(by_psu, list(weight = "redone")), function(data) nested(data, weights = ~redone)),
  "a lonely PSU" = list(list(weight = "w", strata = "uneven", psu = "id", lonely_psu = "adjust"), function(data) nested(data, ~id, ~uneven)),
  "built jackknife" = list(c(by_psu, list(replicates = list(method = "jackknife"))), function(data) as.svrepdesign(nested(data), "JKn", mse = TRUE)),
  "fay" = list(by_fay, fay),
  # Calibrating to the sample's own totals keeps the weights, and changes the variance.
  "calibrated" = list(c(by_psu, calibration = "x"), function(data) calibrate(nested(data), ~x, c(sum(data$w), sum(data$w * data$x)))),
  "Horvitz-Thompson" = list(list(weight = "flat", variance = "horvitz_thompson", sampling = "poisson"),
                            function(data) svydesign(~1, probs = 1 / data$flat, data = data, pps = poisson_sampling(1 / data$flat)))
)

# mitools leaves the factor 1 + 1/m out of the observed degrees of freedom, so Barnard and Rubin's are worked out here.
combined <- function(results, complete = NULL) {
  pooled <- MIcombine(results)
  case <- list(estimate = I(unname(coef(pooled))), std_error = I(unname(sqrt(diag(vcov(pooled))))))
  if (is.null(complete)) return(case)
  m <- length(results); within <- rowMeans(matrix(sapply(results, function(r) diag(as.matrix(vcov(r)))), ncol = m))
  r <- diag(vcov(pooled)) / within - 1
  df <- 1 / (1 / pooled$df + (1 + r) * (complete + 3) / ((complete + 1) * complete))
  c(case, list(df = I(unname(df)), missing_information = I(unname((r + 2 / (df + 3)) / (r + 1))),
               mitools_df = I(unname(MIcombine(results, df.complete = complete)$df))))
}
# svyglm's variance uses the working weights of the last step but one, so it is restarted from its own estimate.
settled <- function(formula, design, family) {
  fit <- function(...) suppressWarnings(do.call(svyglm, list(as.formula(formula), design, family = family, control = tight, ...)))
  fit(start = coef(fit()))
}
families <- list(gaussian = gaussian(), binomial = quasibinomial(), poisson = quasipoisson())

cases <- list()
add <- function(name, data, design, ..., values) cases[[name]] <<- c(list(data = data, design = design, ...), values)
for (name in names(designs)) {
  design <- c(designs[[name]][[1]], unit_id = "unit", imputation = "draw")
  each <- lapply(split(stacked, stacked$draw), designs[[name]][[2]])
  add_table <- function(statistic, keys, compute, ...)
    add(paste0(name, ": ", statistic, " ", toString(names(keys))), "made_imputed.csv", design, statistic = statistic, keys = keys,
        values = combined(lapply(each, function(d) suppressWarnings(compute(d))), ...))
  add_table("total", list(of = "y"), function(d) svytotal(~y, d), degf(each[[1]]))
  add_table("proportion", list(of = "group"), function(d) svymean(~group, d), degf(each[[1]]))
  add_table("total", list(of = "y", by = "group"), function(d) svyby(~y, ~group, d, svytotal))
  add_table("mean", list(of = "y", by = "group", domain = "x > 42"), function(d) svyby(~y, ~group, subset(d, x > 42), svymean))
  add_table("ratio", list(of = "y", per = "x"), function(d) svyratio(~y, ~x, d))
  if (name != "Horvitz-Thompson") add_table("quantile", list(of = "y", q = 0.43), function(d) svyquantile(~y, d, 0.43, qrule = "math"))
  formulas <- c(gaussian = "y ~ x + group", binomial = "I(y > 26) ~ x", poisson = "count2 ~ x + offset(log(w))")
  for (family in names(formulas)) {
    fits <- lapply(each, function(d) settled(formulas[[family]], d, families[[family]]))
    add(paste0(name, ": ", family), "made_imputed.csv", design, formula = formulas[[family]], family = family,
        values = combined(fits, fits[[1]]$df.residual))
  }
  add(paste0(name, ": gaussian in a domain"), "made_imputed.csv", design, formula = "y ~ x", family = "gaussian", domain = "group == 'b'",
      values = combined(lapply(each, function(d) settled("y ~ x", subset(d, group == "b"), gaussian()))))
}
add("no design: gaussian", "made_imputed.csv", list(variance = "model", unit_id = "unit", imputation = "draw"), formula = "y ~ x", family = "gaussian",
    values = combined(lapply(split(stacked, stacked$draw), function(data) lm(y ~ x, data)), n - 2))

design <- c(by_fay, list(plausible = list(maths = "PV\\d+MATH", reading = "PV\\d+READ")))
mapping <- list(maths ~ PV1MATH + PV2MATH + PV3MATH + PV4MATH + PV5MATH, reading ~ PV1READ + PV2READ + PV3READ + PV4READ + PV5READ)
with_values <- function(action) withPV(mapping, fay(wide), action, rewrite = FALSE)
add_plausible <- function(name, ...) add(paste("plausible values:", name), "made_plausible.csv", design, ...)
add_plausible("mean", statistic = "mean", keys = list(of = "maths"), values = combined(with_values(function(d) svymean(~maths, d)), 11))
add_plausible("mean by cell", statistic = "mean", keys = list(of = "maths", by = "group"),
              values = combined(with_values(function(d) svyby(~maths, ~group, d, svymean))))
add_plausible("ratio in a domain", statistic = "ratio", keys = list(of = "maths", per = "reading", domain = "reading > 450"),
              values = combined(with_values(function(d) svyratio(~maths, ~reading, subset(d, reading > 450)))))
formulas <- c(gaussian = "maths ~ reading + group", binomial = "I(maths > 460) ~ x", poisson = "count2 ~ maths")
for (family in names(formulas)) {
  fits <- with_values(function(d) settled(formulas[[family]], d, families[[family]]))
  add_plausible(family, formula = formulas[[family]], family = family, values = combined(fits, fits[[1]]$df.residual))
}
save_cases(cases, "imputations.json")

# Intervals, in the whole sample and in a domain. svyciprop's own logit stops its iterations early, so the same
# model is also taken to convergence.
cases <- list()
one <- read.csv(stored("apiclus1.csv")); strat <- read.csv(stored("apistrat.csv")); made <- read.csv(stored("made.csv"))
clustered <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = one)
by_district <- list(weight = "pw", psu = "dnum", fpc = "fpc")
shares <- list(
  "clustered" = list("apiclus1.csv", by_district, clustered, "awards", "Yes", "stype == 'E'"),
  "stratified" = list("apistrat.csv", list(weight = "pw", strata = "stype", fpc = "fpc"),
                      svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = strat), "awards", "Yes", "meals > 60"),
  "built jackknife" = list("apiclus1.csv", c(by_district, list(replicates = list(method = "jackknife"))),
                           as.svrepdesign(clustered, mse = TRUE), "awards", "Yes", "meals > 40"),
  "fay" = list("made.csv", by_fay, fay(made), "group", "b", "x > 45")
)
for (name in names(shares)) for (narrow in c(FALSE, TRUE)) {
  share <- setNames(shares[[name]], c("data", "design", "r_design", "of", "level", "domain"))
  part <- if (narrow) share$r_design[eval(parse(text = share$domain), share$r_design$variables), ] else share$r_design
  event <- sprintf("I(%s == '%s')", share$of, share$level)
  ends <- function(method) I(as.vector(confint(svyciprop(one_sided(event), part, method = method))))
  model <- settled(paste(event, "~ 1"), part, quasibinomial())
  add(paste0(name, if (narrow) " in a domain"), share$data, share$design, keys = list(of = share$of, domain = if (narrow) share$domain), level = share$level,
      values = list(beta = ends("beta"), svyciprop_logit = ends("logit"), logit = I(plogis(as.vector(confint(model, ddf = degf(part)))))))
}
save_cases(cases, "intervals.json")

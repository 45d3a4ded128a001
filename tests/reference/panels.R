# Writes panels.csv and panels.json: absorbed effects by fixest, CR0 to CR3 by clubSandwich, and
# two-way random effects by plm. Run `Rscript panels.R fixest` and then `Rscript panels.R others`,
# each with an R that has those packages.
library(jsonlite)
if (commandArgs(TRUE)[1] == "fixest") {
  library(fixest)
  set.seed(13)
  panel <- function(g, firms, years, share) {
    d <- expand.grid(firm = firms, year = years)
    d[runif(nrow(d)) < share, ] |> transform(g = g)
  }
  d <- rbind(
    panel("balanced", 1:14, 1:7, 1), panel("unbalanced", 1:24, 1:9, 0.6),
    panel("apart", 1:9, 1:5, 0.9), panel("apart", 10:18, 6:10, 0.9),
    # Firm 30 is a singleton, which leaves year 20 alone, and that in turn firm 31.
    panel("singletons", 1:16, 1:6, 0.8),
    data.frame(firm = c(30, 31, 31), year = c(20, 20, 1), g = "singletons"))
  n <- nrow(d)
  d <- within(d, {
    state <- firm %% 7
    shift <- sample(4, n, TRUE)
    size <- round(sqrt(firm), 3)
    x1 <- round(rnorm(n) + sin(firm) + year / 9, 3)
    x2 <- round(rexp(n) + cos(3 * year), 3)
    w <- round(runif(n, 0.5, 3), 2)
    y <- round(x1 - x2 / 2 + 2 * cos(firm^2) + 2 * sin(year^2) + exp(x1 / 4) * rnorm(n), 3)
  })
  write.csv(d[sample(n), ], "panels.csv", row.names = FALSE)
  answers <- list(versions = list(fixest = format(packageVersion("fixest"))))
  for (effects in c("firm", "firm + year", "firm + year + shift")) {
    for (cov in c("iid", "hetero", "state", "firm + year")) for (weighted in c(FALSE, TRUE)) {
      answers[[paste("feols", effects, cov, weighted, sep = "|")]] <- lapply(split(d, d$g), \(rows) {
        m <- feols(as.formula(paste("y ~ x1 + x2 |", effects)), rows, weights = if (weighted) ~w,
          fixef.rm = "singletons", fixef.tol = 1e-11, notes = FALSE)
        plain <- cov %in% c("iid", "hetero")
        v <- vcov(m, if (plain) cov else as.formula(paste("~", cov)), vcov_fix = FALSE,
          ssc = ssc(K.exact = plain, G.df = "conventional"))
        list(estimate = unname(coef(m)), variance = unname(diag(v)), n_obs = nobs(m),
          r_squared = unname(r2(m, "r2")), r_squared_within = unname(r2(m, "wr2")))
      })
    }
  }
} else {
  suppressMessages({ library(clubSandwich); library(plm) })
  answers <- read_json("panels.json")
  for (name in c("clubSandwich", "plm")) answers$versions[[name]] <- format(packageVersion(name))
  d <- read.csv("panels.csv")
  groups <- split(d, d$g)[c("apart", "balanced", "unbalanced")]
  models <- c(plain = "", nested = "+ factor(firm)", crossed = "+ factor(firm) + factor(year)")
  for (model in names(models)) for (kind in c("CR0", "CR2", "CR3")) for (weighted in c(FALSE, TRUE)) {
    if (kind == "CR3" && model != "plain") next
    answers[[paste("club", model, kind, weighted, sep = "|")]] <- lapply(groups, \(rows) {
      x <- model.matrix(as.formula(paste("~ x1 + x2", models[model])), rows)
      root <- if (weighted) sqrt(rows$w) else 1
      x <- x[, sort(qr(x)$pivot[seq_len(qr(x)$rank)])] * root
      m <- lm(I(rows$y * root) ~ 0 + x)
      v <- vcovCR(m, rows$state, kind)
      joint <- Wald_test(m, constrain_zero(2:3), v, test = "HTZ")
      list(variance = unname(diag(v)[2:3]), df = coef_test(m, v)$df_Satt[2:3],
        f = joint$Fstat, df_denom = joint$df_denom, p_value = joint$p_val)
    })
  }
  answers$plm <- lapply(split(d, d$g)[c("balanced", "singletons", "unbalanced")], \(rows) {
    m <- plm(y ~ x1 + x2, rows, index = c("firm", "year"), model = "random", effect = "twoways")
    list(estimate = unname(coef(m)), variance = unname(diag(vcov(m))),
      components = unname(ercomp(m)$sigma2))
  })
}
write_json(answers, "panels.json", digits = NA, auto_unbox = TRUE)

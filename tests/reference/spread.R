# Writes engel.csv, spread.csv and spread.json: quantreg's fits and tests, and left-out residuals.
# Engel's (1857) budgets of 235 households are as quantreg has them, after Koenker and Bassett (1982).
suppressMessages({library(jsonlite); library(quantreg)})
data(engel)
write.csv(engel, "engel.csv", row.names = FALSE)
engel <- read.csv("engel.csv")
set.seed(30)
n <- 1300
d <- data.frame(x = round(runif(n, 0, 4), 4), z = round(rnorm(n), 4), w = round(runif(n, 1, 3), 3),
                kind = sample(c("a", "b", "c"), n, TRUE), firm = sample(40, n, TRUE))
d$y <- round(with(d, 1 + x - z + (kind == "b") + (1 + x) * rexp(n)), 6)
write.csv(d, "spread.csv", row.names = FALSE)

table <- function(m) {
  s <- coef(summary(m, se = "nid"))
  list(estimate = unname(s[, 1]), std_error = unname(s[, 2]), p_value = unname(s[, 4]))
}
each <- function(qs, f) setNames(lapply(qs, f), qs)
joint <- function(m) with(anova(m)$table, list(statistic = Tn, df = ndf, df_denom = ddf, p_value = pvalue))
clustered <- function(q) {
  m <- rq(y ~ x + z, q, d)
  bread <- summary(m, se = "nid", covariance = TRUE)$Hinv
  scores <- rowsum(cbind(1, d$x, d$z) * (q - (resid(m) < -1e-9)), d$firm)
  list(std_error = sqrt(diag(bread %*% crossprod(scores) %*% bread)))
}
median <- rq(foodexp ~ income, 0.5, engel)
few <- lm(y ~ x + z, d[1:40, ], weights = w)
t <- rstudent(few)
write_json(list(
  versions = sapply(c("stats", "quantreg"), function(p) format(packageVersion(p)), simplify = FALSE),
  engel = each(c(0.05, 0.25, 0.5, 0.75, 0.9), function(q) table(rq(foodexp ~ income, q, engel))),
  weighted = each(c(0.1, 0.5, 0.9), function(q) table(rq(y ~ x + z + kind, q, d, weights = w))),
  clustered = clustered(0.7),
  glance = list(sse = median$rho, r_squared = 1 - median$rho / rq(foodexp ~ 1, 0.5, engel)$rho,
                log_likelihood = c(logLik(median)), aic = AIC(median)[1]),
  engel_test = joint(rq(foodexp ~ income, c(0.25, 0.5, 0.75), engel)),
  test = joint(rq(y ~ x + z + kind, c(0.213, 0.787), d)),
  left_out = list(residual = unname(resid(few) / (1 - hatvalues(few))), z_score = unname(t),
                  p_value = unname(2 * pt(-abs(t), few$df.residual - 1)))
), "spread.json", digits = I(15), auto_unbox = TRUE)

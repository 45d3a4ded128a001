# Writes models.csv and models.json: Poisson, logit and two-stage least squares. Run `Rscript models.R
# base` for glm, sandwich and AER, and then `Rscript models.R fixest` with an R that has fixest.
# models.py adds the answers of linearmodels.
suppressMessages(library(jsonlite))
both <- function(b, v) list(estimate = unname(b), std_error = unname(sqrt(diag(v))))
if (commandArgs(TRUE)[1] == "base") {
  suppressMessages(library(AER))
  set.seed(22)
  n <- 160
  d <- data.frame(firm = sample(16, n, TRUE), year = sample(5, n, TRUE), t = 1:n, w = sample(4, n, TRUE))
  d <- within(d, {
    x <- round(rnorm(n), 2); z1 <- round(rnorm(n), 2); z2 <- round(runif(n), 2); z3 <- rbinom(n, 1, 0.4)
    u <- round(rnorm(n) * (0.5 + z2), 2)
    days <- sample(7, n, TRUE)
    count <- rpois(n, days * exp(x / 2 + u / 2 + sin(firm) - 1.5)) * (firm != 3)
    share <- round(pmin(1, pmax(0, 0.5 + x / 4 + u / 3)), 2)
    d1 <- round(z1 + 2 * z2 + x / 2 + u, 2); d2 <- round(2 * z3 - z1 / 2 + u / 2 + rnorm(n), 2)
    y <- round(1 + x + d1 - d2 + u + cos(firm), 2)
  })
  write.csv(d, "models.csv", row.names = FALSE)
  exact <- glm.control(1e-15, 200)
  again <- function(m) suppressWarnings(update(m, start = coef(m)))  # so that the weights are final
  general <- function(m) {
    ends <- predict(m, d[1:3, ], se.fit = TRUE, dispersion = 1)
    list(
      classical = both(coef(m), summary(m, dispersion = 1)$cov.scaled),
      HC1 = both(coef(m), vcovHC(m, "HC1")), HC3 = both(coef(m), vcovHC(m, "HC3")),
      cluster = both(coef(m), vcovCL(m, d$firm, type = "HC1")),
      glance = list(sse = deviance(m), r_squared = 1 - deviance(m) / m$null.deviance,
                    sigma = sqrt(sum(residuals(m, "pearson")^2) / df.residual(m))),
      predict = list(
        fitted = m$family$linkinv(ends$fit), std_error = m$family$mu.eta(ends$fit) * ends$se.fit,
        lower = m$family$linkinv(ends$fit - qnorm(0.975) * ends$se.fit)))
  }
  counts <- again(glm(count ~ x + z1 + offset(log(days)), poisson, d, weights = w, control = exact))
  binary <- again(glm(share > 0.5 ~ x + z1, binomial, d, control = exact))
  iv <- ivreg(y ~ x + d1 + d2 | x + z1 + z2 + z3, data = d)
  one <- ivreg(y ~ x + d1 | x + z1 + z2, data = d, weights = w)
  tests <- function(m, ...) summary(m, diagnostics = TRUE, ...)$diagnostics[, "statistic"]
  robust <- function(m) vcovHC(m, "HC1")
  # Anderson and Rubin's F, Olea and Pflueger's, and Sanderson and Windmeijer's, from their definitions.
  wald <- function(m, terms) linearHypothesis(m, terms, vcov. = robust(m))$F[2]
  ar <- function(b) wald(lm(y - b * d1 ~ x + z1 + z2, d, weights = w), c("z1", "z2"))
  end <- function(to) uniroot(function(b) ar(b) - qf(0.95, 2, n - 4), sort(c(coef(one)[3], to)), tol = 1e-13)$root
  first <- lm(d1 ~ x + z1 + z2, d, weights = w)
  q <- crossprod(sqrt(d$w) * residuals(lm(cbind(z1, z2) ~ x, d, weights = w)))
  given <- function(own, other) {
    d$rest <- residuals(ivreg(d[[own]] ~ x + d[[other]] | x + z1 + z2 + z3, data = d))
    wald(lm(rest ~ x + z1 + z2 + z3, d), c("z1", "z2", "z3")) * 3 / 2
  }
  answers <- list(
    versions = sapply(c("stats", "sandwich", "AER"), function(p) format(packageVersion(p)), simplify = FALSE),
    poisson = general(counts),
    logit = general(again(glm(share ~ x + z1, quasibinomial, d, weights = w, control = exact))),
    likelihoods = list(log_likelihood = c(logLik(counts), logLik(binary)), aic = c(AIC(counts), AIC(binary))),
    iv = list(
      classical = both(coef(iv), vcov(iv)), HC1 = both(coef(iv), robust(iv)),
      cluster = both(coef(iv), vcovCL(iv, d$firm, type = "HC1")),
      classical_tests = unname(tests(iv)), HC1_tests = unname(tests(iv, vcov. = robust)),
      conditional_f = c(given("d1", "d2"), given("d2", "d1"))),
    one = list(
      effective_f = c(coef(first)[3:4] %*% q %*% coef(first)[3:4]) / sum(robust(first)[3:4, 3:4] * q),
      anderson_rubin = list(statistic = ar(0.8), conf_low = end(-5), conf_high = end(5))))
} else {
  library(fixest)
  d <- read.csv("models.csv")
  answers <- read_json("models.json", simplifyVector = TRUE)
  answers$versions$fixest <- format(packageVersion("fixest"))
  setFixest_estimation(fixef.tol = 1e-11)
  fits <- list(
    poisson = fepois(count ~ x + z1 | firm + year, d, offset = ~log(days), glm.tol = 1e-12),
    logit = feglm(share > 0.5 ~ x + z1 | firm + year, d, "logit", glm.tol = 1e-12),
    iv = feols(y ~ x | firm + year | d1 + d2 ~ z1 + z2 + z3, d))
  answers$fixest <- lapply(fits, function(m) {
    places <- order(startsWith(names(coef(m)), "fit_"))
    c(both(coef(m)[places], vcov(m, ~firm)[places, places]), list(n_obs = rep(nobs(m), length(places))))
  })
}
write_json(answers, "models.json", digits = I(15), auto_unbox = TRUE)

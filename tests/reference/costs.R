# Writes costs.csv and costs.json: glm with statmod's tweedie and sandwich, and the Park test.
suppressMessages({library(jsonlite); library(statmod); library(sandwich)})
set.seed(29)
n <- 180
d <- data.frame(firm = sample(12, n, TRUE), year = sample(5, n, TRUE), w = sample(4, n, TRUE))
d <- within(d, {
  x <- round(rnorm(n), 2); z <- round(runif(n), 2); days <- sample(7, n, TRUE)
  mean <- days * exp(x / 2 - z + sin(firm) / 2 + 3)
  cost <- round(mean * rgamma(n, 4, 4), 2)
  claims <- round(rgamma(n, rpois(n, sqrt(mean) / 3), scale = 3 * sqrt(mean)), 2)
  rm(mean)
})
write.csv(d, "costs.csv", row.names = FALSE)

both <- function(b, v) list(estimate = unname(b), std_error = unname(sqrt(diag(v))))
settled <- function(formula, family, data, ...) {
  m <- glm(formula, family, data, control = glm.control(1e-15, 200), ...)
  for (i in 1:60) m <- glm(formula, family, data, start = coef(m), ...)  # Scoring converges slowly.
  m
}
answers <- function(response, power) {
  family <- tweedie(var.power = power, link.power = 0)
  d$y <- d[[response]]
  m <- glm(y ~ x + z + offset(log(days)), family, d, weights = w, mustart = y + mean(y))
  for (i in 1:60) m <- update(m, start = coef(m), mustart = NULL)  # Scoring converges slowly.
  ends <- predict(m, d[1:3, ], se.fit = TRUE)
  squares <- data.frame(square = d$w * (d$y - fitted(m))^2, log_mean = log(fitted(m)))
  park <- settled(square ~ log_mean, Gamma("log"), squares)
  dummies <- settled(y ~ x + z + factor(firm) + factor(year), family, d)
  list(
    classical = both(coef(m), vcov(m)), HC1 = both(coef(m), vcovHC(m, "HC1")),
    HC3 = both(coef(m), vcovHC(m, "HC3")), cluster = both(coef(m), vcovCL(m, d$firm, type = "HC1")),
    glance = list(sse = deviance(m), r_squared = 1 - deviance(m) / m$null.deviance,
                  sigma = sqrt(summary(m)$dispersion)),
    predict = list(fitted = unname(exp(ends$fit)), std_error = unname(exp(ends$fit) * ends$se.fit),
                   lower = unname(exp(ends$fit - qnorm(0.975) * ends$se.fit))),
    park = list(power = coef(park)[[2]], std_error = sqrt(vcovHC(park, "HC1")[2, 2])),
    absorbed = both(coef(dummies)[2:3], vcovHC(dummies, "HC1")[2:3, 2:3]))
}
write_json(list(
  versions = sapply(c("stats", "statmod", "sandwich"), function(p) format(packageVersion(p)), simplify = FALSE),
  "1" = answers("claims", 1), "1.5" = answers("claims", 1.5), "2" = answers("cost", 2),
  "2.4" = answers("cost", 2.4), "3" = answers("cost", 3)), "costs.json", digits = I(15), auto_unbox = TRUE)

# Writes data.csv: three shuffled panels of 48, 63 and 90 rows, of which the first is balanced.
# The error has a firm effect, and its spread grows with x1.

set.seed(1)

panel <- function(g, firms, years, n, regions, slope) {
  d <- expand.grid(year = 2000 + seq_len(years), firm = seq_len(firms))
  d <- d[sort(sample(nrow(d), n)), ]
  d$g <- g
  d$t <- cumsum(sample(1:3, n, replace = TRUE, prob = c(6, 2, 1)))  # unique, with gaps
  d$shift <- sample(7, n, replace = TRUE)
  d$region <- sample(regions, n, replace = TRUE)
  d$size <- round(runif(firms, 1, 5), 2)[d$firm]  # constant within a firm
  d$x1 <- round(runif(n, 1, 10), 3)
  d$x2 <- round(rexp(n) + 0.2 * d$x1, 3)  # skewed, so that some rows have high leverage
  d$z <- round(d$x1 + runif(n, 0, 4), 3)
  d$w <- round(runif(n, 0.5, 3), 2)
  d$omega <- round(d$x1 + runif(n), 2)
  error <- rnorm(firms, sd = 1.3)[d$firm] + rnorm(n, sd = 1 + 0.25 * d$x1)
  d$y <- round(9 + slope * d$x1 + 0.8 * d$x2 + (d$region == "west") + error, 3)
  d
}

data <- rbind(
  panel("a", 8, 6, 48, c("east", "north", "west"), 1.5),
  panel("b", 9, 9, 63, c("east", "west"), 0.7),
  panel("c", 12, 10, 90, c("north", "west"), 1.1)
)
data <- cbind(id = seq_len(nrow(data)), data[sample(nrow(data)), ])
write.csv(data, "data.csv", row.names = FALSE, quote = FALSE)

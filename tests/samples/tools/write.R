# Writes the r-* files: one network and its opinions, by R's default calls.
edges <- data.frame(from = c(1, 1, 2, 3, 4, 5), to = c(2, 3, 4, 4, 5, 1), trust = c(0.5, 2, 1, 3, 1.5, 1))
A <- matrix(0, 5, 5)
A[cbind(edges$from, edges$to)] <- edges$trust
named <- A
dimnames(named) <- list(1:5, 1:5)
x <- c(-1, 0.25, 0.5, 1, -0.5)
people <- data.frame(person = c(3, 1, 5, 2, 4), view = x[c(3, 1, 5, 2, 4)])
tables <- list(edges = edges, edges_bare = unname(as.matrix(edges)), matrix = A, matrix_named = named,
               matrix_frame = data.frame(named), opinions = people, opinions_vector = x)
for (name in names(tables)) {
  write.csv(tables[[name]], paste0("r-", name, ".csv"))
  write.csv2(tables[[name]], paste0("r-", name, "-2.csv"))
  write.csv(tables[[name]], paste0("r-", name, "-norows.csv"), row.names = FALSE)
  write.table(tables[[name]], paste0("r-", name, ".txt"))
  write.table(tables[[name]], paste0("r-", name, "-unquoted.tsv"), quote = FALSE, sep = "\t")
}
g <- igraph::graph_from_data_frame(edges, vertices = data.frame(name = c(3, 1, 5, 2, 4)))
for (format in c("graphml", "gml")) igraph::write_graph(g, paste0("r-igraph.", format), format)

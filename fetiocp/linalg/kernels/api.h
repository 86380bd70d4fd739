/* What Python calls. cffi parses this file, so it holds declarations only. */

/* Fields that share their nodes. Component c of field `channel` at a node is the unknown
   offset + (node * components + c) * channels + channel. */
typedef struct {
    int64_t offset;
    int32_t components, channels;
    const int32_t *first_node; /* of each subdomain, then the total */
    const double *points;      /* three coordinates for each node */
    int32_t *front;            /* for each node, when it is eliminated; -1 on the interface */
} Group;

/* One CSR block of a symmetric matrix. Of two mirrored blocks, only one is given. */
typedef struct {
    int32_t row_group, row_channel, column_group, column_channel;
    const int32_t *starts, *columns;
    const double *values;
} Block;

/* Small dense matrices, each a lower triangle that is packed by columns. */
typedef struct {
    const int32_t *first; /* of each subdomain, then the total */
    const int32_t *size, *unknowns;
    const int64_t *first_unknown, *first_value;
    const double *values;
} Elements;

/* A matrix that is block diagonal by subdomains: the sum of its blocks and its elements, scaled
   from both sides. An unknown whose scale is zero is left out. */
typedef struct {
    int32_t subdomain_count, group_count, block_count;
    const Group *groups;
    const Block *blocks;
    const Elements *elements; /* NULL for none */
    const double *scale;
    int64_t unknowns;
} Torn;

/* The subdomains' interface unknowns, glob by glob. After the reflections, the first `primal`
   dofs of a glob are its primal ones. */
typedef struct {
    const int32_t *first_glob; /* of each subdomain, then the total */
    const int32_t *size, *primal, *channels;
    const int32_t *unknowns;
    const double *reflectors; /* reflector_count numbers for each dof */
    int32_t reflector_count;
} Globs;

typedef struct {
    int64_t negative; /* eigenvalues */
    double smallest;  /* pivot, in magnitude */
} Pivots;

typedef struct Factors Factors;

int dissect(const Torn *matrix, int32_t threads);

/* NULL when memory ran out. Beyond the first `small_pages` bytes, the factors take huge pages. */
Factors *factors_create(int32_t threads, int64_t small_pages);
void factors_destroy(Factors *factors);

/* With `single`, what solves is stored in single precision too, where its pivots allow. Unless
   `stale` is NULL, the subdomains that it does not mark keep their factors, and their part of
   `coarse` is not written. */
int factorize(Factors *factors, const Torn *matrix, const Globs *globs, int32_t single,
              const int32_t *stale, double *coarse, Pivots *pivots);

/* For each glob of the first group that `offsets` gives room, and each stand-in for the Schur
   complement: its block of that, and then its block of the inverse. No factors are left. */
int survey(Factors *factors, const Torn *matrix, const Globs *globs, const int64_t *offsets,
           double *out);

/* Change a vector, in place, to the basis with averages, or back. */
void reflect(const Globs *globs, int32_t count, int32_t back, double *x);

void interior_forward(const Factors *factors, double *x);
void interior_backward(const Factors *factors, double *x);
void dual_forward(const Factors *factors, double *dual, double *primal);
void dual_backward(const Factors *factors, double *dual, const double *primal);
void schur_product(const Factors *factors, const double *x, double *y);
void glob_product(const Factors *factors, const double *x, double *y);

void add_glob_blocks(const Factors *factors, const int64_t *sum_offset, double *sums);
int invert_sums(Factors *factors, int32_t count, const int32_t *size, const int32_t *channels,
                const int64_t *offsets, const double *sums, Pivots *pivots);
void inverse_sum_product(const Factors *factors, const double *x, double *y);

int64_t unblock(int32_t rows, int32_t height, int32_t width, const int64_t *starts,
                const int32_t *columns, const double *values, int32_t *new_starts,
                int32_t *new_columns, double *new_values);

/* Plain CSR. */
typedef struct {
    int32_t rows;
    const int32_t *starts, *columns;
    const double *values;
} Sparse;

/* CSR that a kernel writes. Its entries are blocks of 1 x 1 or 2 x 2 channels. */
typedef struct {
    int32_t rows, channels;
    int64_t *starts, room; /* for entries */
    int32_t *columns;
    double *values;
} Output;

/* One that holds the lower triangle of a symmetric matrix. A row starts with its diagonal. */
typedef Output Stencil;

/* A matrix that goes into one `slot` of a stencil's entries. Row i of the stencil takes its row
   `row_of[i]`, and its column j goes to `column_to[j]`. Negative numbers leave those out. */
typedef struct {
    Sparse matrix;
    const int32_t *row_of, *column_to;
    int32_t slot;
    double factor;
} Layer;

/* These eight return 1 if their first argument has too little room, and -1 if memory ran out. */
int weighted_product(Output *out, const Sparse *left, const double *weights, const Sparse *right,
                     int32_t width, const Sparse *earlier, const double *earlier_weights);
int unite(Output *out, int32_t count, const Sparse *matrices, int32_t width);
int node_strengths(Output *out, const Sparse *A, int32_t width, const double *scale);
int stack_layers(Stencil *out, int32_t count, const Layer *layers);
int galerkin(Stencil *out, const Sparse *R, const Stencil *K, const Sparse *P, const double *nodes);
int fold(Stencil *out, const Stencil *half);
int unfold(Output *out, const Stencil *K, const double *weights);
int add_stencil(Stencil *K, const Stencil *change);

void relax_forward(const Stencil *K, int32_t rows, const double *inverses, double *r, double *x);
void relax_backward(const Stencil *K, int32_t rows, const double *inverses, double *b, double *x);
void subtract_stencil(const Stencil *K, int32_t first, const double *x, double *r);
void lagging(const Stencil *K, int32_t first, const double *scale, double *sums);
void add_product(const Sparse *P, int32_t channels, const double *x, double *y);

void add_both_products(const Sparse *A, const double *x, double *y, const double *u, double *v);
void add_magnitudes(const Sparse *A, int32_t power, int32_t transposed, const double *x, double *y);

enum Below { KEPT, LEFT_OUT, MIRRORED };
int64_t list_entries(const Sparse *A, int32_t top, int32_t left, const int64_t *numbers,
                     const double *heights, const double *widths, enum Below below, int32_t *rows,
                     int32_t *columns, double *values);

int32_t aggregate(const Sparse *strength, double threshold, int32_t *labels);

/* A space's dofs: component c of a cell's node k is `nodes[cell * count + k] * width + c`. */
typedef struct {
    const int32_t *nodes;
    int32_t count, width;
} Dofs;

typedef struct {
    Dofs dofs;
    const double *values;
} Coefficient;

/* One of FFCx's kernels, the coefficients that it reads, and its cells or facets of cells. */
typedef struct {
    uintptr_t kernel;
    const int32_t *enabled, *cells, *facets; /* `facets` is NULL for an integral over cells */
    int64_t count;
} Term;

/* A form. Axes that it lacks have one node of width one, and no `nodes`. */
typedef struct {
    Dofs rows, columns;
    Coefficient geometry;
    int32_t term_count, coefficient_count;
    const Term *terms;
    const Coefficient *coefficients;
    const double *constants;
    int32_t row_nodes, threads;
} Form;

/* The pairs of a cell's nodes that are `kept`, in ascending order, and for those the `pairs` of
   components. For each cell of each term, `places` has where the nodes' pairs are in their rows of
   the nodes' graph. */
typedef struct {
    int32_t kept_count, pair_count, row_nodes, column_nodes;
    const int32_t *kept, *pairs;
    uint16_t *places;
    int64_t *starts;
    int32_t *columns;
} Pattern;

int assemble_scalar(const Form *form, double *value);
int assemble_vector(const Form *form, double *values);
int sample_entries(const Form *form, int64_t count, int32_t *seen);
int find_pattern(const Form *form, Pattern *pattern);
void unroll_pattern(const Form *form, const Pattern *pattern, int32_t *starts, int32_t *columns,
                    double *values);
int assemble_matrix(const Form *form, const Pattern *pattern, double *values, int32_t *seen);

/* A spatial matrix that acts in every time step k, times `weights[k]`, from the time
   k - column_lag to the time k - row_lag. If it `varies`, each entry has a value for each step.
   A dof's values in time form a line, and the channels say which of a dof's lines are meant. */
typedef struct {
    Sparse matrix;
    const double *weights;
    int32_t varies, row_lag, column_lag, row_channel, column_channel;
    int32_t together; /* the terms, from this one on, that have its pattern and column channel */
} TimeTerm;

typedef struct {
    int32_t count, steps, channels, depth; /* `depth` is the largest lag */
    const TimeTerm *terms;
} TimeTerms;

int add_time_product(const TimeTerms *K, int32_t first, int32_t end, double sign, const double *x,
                     double *y);
int factorize_lines(const TimeTerms *diagonals, int32_t rows, const double *damping,
                    float *factors);
int relax_lines(const TimeTerms *K, int32_t rows, int32_t backward, const float *factors,
                const double *b, double *x);
int restrict_lines(const TimeTerms *K, const Sparse *P, const int32_t *solved, const double *b,
                   const double *x, double *load);
int galerkin_lines(const Sparse *R, const Sparse *K, const Sparse *P, const Sparse *pattern,
                   int32_t steps, double *values);

void add_dots(int32_t count, double *const *vectors, int64_t size, const double *x, double *sums);
void add_multiples(int32_t count, double *const *vectors, int64_t size, const double *weights,
                   double *x);

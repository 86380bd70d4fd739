/* The matrices from whose eigenvectors an adaptive coarse space is made. They come from a definite
   stand-in T for a subdomain's Schur complement, with one row for each dof of the state. For
   [M A'; A -C] it is the symmetric part of A, plus (M + C) / 2. */
#include "internal.h"

#define FLOATING 1e-11 /* the shift that gives a floating subdomain's T an inverse */

INLINE double entry(Dense m, int i, int j) { return i < j ? m.a[i * m.ld + j] : m.a[j * m.ld + i]; }

/* T on `count` dofs, from the dof `first` on. */
static Dense stand_in(Dense schur, int channels, int first, int count) {
    Dense t = dense_zero(count);
    for (int j = 0; j < count && t.a; j++) {
        int k = (first + j) * channels, last = channels - 1;
        for (int i = j, l = k; i < count; i++, l += channels) {
            double a = (entry(schur, l, k + last) + entry(schur, l + last, k)) / 2;
            double rest = (entry(schur, l, k) - entry(schur, l + last, k + last)) / 2;
            t.a[j * t.ld + i] = (entry(schur, last, 0) < 0 ? -a : a) + rest;
        }
        t.a[j * t.ld + j] += FLOATING * fabs(t.a[j * t.ld + j]);
    }
    return t;
}

/* Write the full inverse's block of `count` dofs from `first` on, given the swept matrix. */
static void write_block(Dense swept, int first, int count, double *out) {
    for (int j = 0; j < count; j++)
        for (int i = 0; i < count; i++) *out++ = -entry(swept, first + i, first + j);
}

static int write_spectra(Dense schur, const Globs *globs, int first_glob, int end_glob,
                         const int64_t *offsets, double *out) {
    int dofs = 0, channels = globs->channels[first_glob];
    for (int g = first_glob; g < end_glob; g++) dofs += globs->size[g];
    Pivots ignored = NO_PIVOTS;
    Dense whole = stand_in(schur, channels, 0, dofs);
    char *untied = calloc(dofs + 1, 1);
    int failed = !whole.a || !untied || sweep(whole, dofs, untied, &ignored);
    for (int g = first_glob, first = 0; g < end_glob && !failed; first += globs->size[g++]) {
        int n = globs->size[g];
        if (offsets[g + 1] == offsets[g]) continue;
        Dense own = stand_in(schur, channels, first, n);
        if (!(failed = !own.a || sweep(own, n, untied, &ignored))) {
            write_block(own, 0, n, out + offsets[g]);
            write_block(whole, first, n, out + offsets[g] + (size_t)n * n);
        }
        free(own.a);
    }
    free(whole.a), free(untied);
    return -failed;
}

typedef struct {
    Job job;
    const int64_t *offsets;
    double *out;
} Survey;

static int survey_subdomain(void *context, int index, int thread) {
    const Survey *survey = context;
    const Job *job = &survey->job;
    const Group *states = job->matrix->groups;
    int64_t end = (int64_t)states->first_node[job->matrix->subdomain_count] * states->components *
                  states->channels;
    int first_glob = job->globs->first_glob[index], end_glob = first_glob;
    for (const int32_t *unknown = job->places[index].interface;
         end_glob < job->globs->first_glob[index + 1] && *unknown < end; end_glob++)
        unknown += job->globs->size[end_glob] * states->channels;
    if (survey->offsets[end_glob] == survey->offsets[first_glob]) return 0;
    Dense schur = condense(job, index, job->factors->slabs + thread);
    int failed = !schur.a || write_spectra(schur, job->globs, first_glob, end_glob, survey->offsets,
                                           survey->out);
    return free(schur.a), -failed;
}

int survey(Factors *factors, const Torn *matrix, const Globs *globs, const int64_t *offsets,
           double *out) {
    Survey survey = {{factors, matrix, globs, .kind = SINGLE}, offsets, out};
    return run_job(&survey.job, survey_subdomain);
}

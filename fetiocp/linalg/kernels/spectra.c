/* The matrices from whose eigenvectors an adaptive coarse space is made. They come from definite
   stand-ins T for a subdomain's Schur complement, with one row for each dof of the state. For
   [M A'; A -C] there are two: the symmetric part of A, plus M or plus C. */
#include "internal.h"

#define FLOATING 1e-10 /* the shift that gives a floating subdomain's T an inverse */

INLINE double entry(Dense m, int i, int j) { return i < j ? m.a[i * m.ld + j] : m.a[j * m.ld + i]; }

static Dense stand_in(Dense schur, int channels, int channel, int count) {
    Dense t = dense_zero(count);
    int last = channels - 1;
    double sign = entry(schur, last, 0) < 0 ? -1 : 1, own = !last ? 0 : channel ? -1 : 1;
    for (int j = 0, k = 0; j < count && t.a; j++, k += channels) {
        for (int i = j, l = k; i < count; i++, l += channels)
            t.a[j * t.ld + i] = sign * (entry(schur, l, k + last) + entry(schur, l + last, k)) / 2 +
                                own * entry(schur, l + channel, k + channel);
        t.a[j * t.ld + j] += FLOATING * fabs(t.a[j * t.ld + j]);
    }
    return t;
}

/* Write each glob's whole diagonal block, times a sign, as the one in this `slot` of its room. */
static void write_blocks(Dense m, double sign, int slot, const int32_t *sizes, int count,
                         const int64_t *offsets, double *out) {
    for (int g = 0, first = 0; g < count; first += sizes[g++]) {
        if (offsets[g + 1] == offsets[g]) continue;
        double *next = out + offsets[g] + (size_t)slot * sizes[g] * sizes[g];
        for (int j = first; j < first + sizes[g]; j++)
            for (int i = first; i < first + sizes[g]; i++) *next++ = sign * entry(m, i, j);
    }
}

static int write_spectra(Dense schur, int channels, const int32_t *sizes, int count,
                         const int64_t *offsets, double *out) {
    int dofs = 0;
    for (int g = 0; g < count; g++) dofs += sizes[g];
    char *untied = calloc(dofs + 1, 1);
    int failed = !untied;
    for (int channel = 0; channel < channels && !failed; channel++) {
        Dense t = stand_in(schur, channels, channel, dofs);
        Pivots ignored = NO_PIVOTS;
        if (t.a) write_blocks(t, 1, 2 * channel, sizes, count, offsets, out);
        if (!(failed = !t.a || sweep(t, dofs, untied, &ignored)))
            write_blocks(t, -1, 2 * channel + 1, sizes, count, offsets, out);
        free(t.a);
    }
    return free(untied), -failed;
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
    int failed = !schur.a ||
                 write_spectra(schur, states->channels, job->globs->size + first_glob,
                               end_glob - first_glob, survey->offsets + first_glob, survey->out);
    return free(schur.a), -failed;
}

int survey(Factors *factors, const Torn *matrix, const Globs *globs, const int64_t *offsets,
           double *out) {
    Survey survey = {{factors, matrix, globs, .kind = SINGLE}, offsets, out};
    return run_job(&survey.job, survey_subdomain);
}

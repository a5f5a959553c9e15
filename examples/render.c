/* Applies exported filters with no Python. Everything is raw interleaved float32:
 *
 *   cc -O2 -Icsrc examples/render.c csrc/fir.c csrc/fft.c -lm -o render
 *   ffmpeg -i filters.wav -f f32le filters.f32
 *   ./render filters.f32 MICROPHONES SOURCES < microphones.f32 > sources.f32
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "streamsep.h"

enum { BLOCK = 64, MAX_VALUES = 1 << 23 };

static int fail(const char *reason) {
    fprintf(stderr, "render: %s\n", reason);
    return 1;
}

int main(int argc, char **argv) {
    static float filters[MAX_VALUES], in[BLOCK * SS_MAX_CHANNELS], out[BLOCK * SS_MAX_OUTPUTS];
    int inputs = argc == 4 ? atoi(argv[2]) : 0, outputs = argc == 4 ? atoi(argv[3]) : 0;
    if (inputs < 1 || inputs > SS_MAX_CHANNELS || outputs < 1 || outputs > SS_MAX_OUTPUTS)
        return fail("usage: render FILTERS MICROPHONES SOURCES");
    FILE *file = fopen(argv[1], "rb");
    if (!file) return fail("cannot open the filters");
    size_t paths = (size_t)inputs * outputs;
    int taps = (int)fread(filters, sizeof(float) * paths, MAX_VALUES / paths, file);
    fclose(file);

    ss_fir *fir = ss_fir_create(inputs, outputs, taps, BLOCK, 0);
    if (!fir) return fail("the filters are empty, or memory is short");
    ss_fir_set(fir, filters);
    int status = 0;
    for (size_t frames; !status && (frames = fread(in, sizeof(float) * inputs, BLOCK, stdin));) {
        memset(in + frames * inputs, 0, sizeof(float) * inputs * (BLOCK - frames));
        ss_fir_process(fir, in, out);
        if (fwrite(out, sizeof(float) * outputs, frames, stdout) < frames)
            status = fail("cannot write the output");
    }
    ss_fir_destroy(fir);
    return status;
}

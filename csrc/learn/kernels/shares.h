/* When each row of Q dominates its bin: the cue that ties the bins of one source together. */

static void find_shares(const tile *self, float *gains, float *shares) {
    const ss_model *model = self->model;
    const int M = model->channels;
    const float *weight = model->frame_weight;
    vec gain[MAX_M], mean[MAX_M], scale[MAX_M], level[MAX_M], *share = self->power;
    float frames = 0;
    for (int m = 0; m < M; m++) {
        mean[m] = scale[m] = gain[m] = level[m] = splat(0);
        for (int lane = 0; lane < LANES; lane++)
            gain[m][lane] = gains[(self->first_bin + lane) * M + m];
    }
    find_power(self);
    for (int j = 0; j < model->frames; j++) {
        vec total = splat(1e-30f);
        for (int m = 0; m < M; m++) {
            total += share[j * M + m] *= gain[m];
            level[m] += weight[j] * share[j * M + m];
        }
        total = reciprocal(total);
        for (int m = 0; m < M; m++) mean[m] += weight[j] * (share[j * M + m] *= total);
        frames += weight[j];
    }
    for (int j = 0; j < model->frames; j++)
        for (int m = 0; m < M; m++) {
            vec centred = (share[j * M + m] - mean[m] * (1 / frames)) * __builtin_sqrtf(weight[j]);
            share[j * M + m] = centred;
            scale[m] += centred * centred;
        }
    for (int m = 0; m < M; m++) {
        scale[m] = 1.0f / root(scale[m] + 1e-6f);
        for (int lane = 0; lane < LANES; lane++)
            gains[(self->first_bin + lane) * M + m] = level[m][lane] / frames;
    }
    size_t band = self->first_bin / SS_ALIGN;
    shares += band * model->frames * M * SS_ALIGN + self->first_bin % SS_ALIGN;
    for (int j = 0; j < model->frames; j++)
        for (int m = 0; m < M; m++)
            *(loose_vec *)(shares + (j * M + m) * SS_ALIGN) = share[j * M + m] * scale[m];
}

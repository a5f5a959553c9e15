/* The VST3 plugin: one object that is component, processor and controller. */
#ifndef SS_VST3_COMPONENT_H
#define SS_VST3_COMPONENT_H

#include "vst3.h"

/* Its main buses start with the arrangement `width`. `made` gets the interface that is `wanted`. */
int32_t ss_component_create(uint64_t width, const vst_id wanted, void **made);

#endif

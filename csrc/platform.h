/* All that differs between Linux, macOS and Windows. None of it is for the audio thread. */
#ifndef SS_PLATFORM_H
#define SS_PLATFORM_H

#include <stddef.h>

typedef struct ss_thread ss_thread;
ss_thread *ss_thread_start(void (*function)(void *), void *argument); /* or NULL */
void ss_thread_join(ss_thread *thread);                               /* frees it; takes NULL */
void ss_yield(void);
void ss_sleep(int milliseconds);
double ss_seconds(void);

/* A process that reads what is written to it on its standard input, and answers on its standard
 * output. Nothing of it has a name that another user could open, or that outlives the two. */
typedef struct ss_child ss_child;

/* `command` is the program's path and its arguments in UTF-8, each ended by a zero, and one more.
 * Except on Windows, entries in front may set the environment: NAME=value, or NAME= to unset. */
ss_child *ss_child_start(const char *command);

/* One thread each. They return 0 unless all of it got through. */
int ss_child_write(ss_child *child, const void *data, size_t size);
int ss_child_read(ss_child *child, void *data, size_t size);

/* Any thread. Ends the process, and with it any wait in those two. */
void ss_child_kill(ss_child *child);
void ss_child_destroy(ss_child *child);

/* Returns how many bytes it read, from the start of the file with this UTF-8 name. */
size_t ss_read_file(const char *path, void *data, size_t most);

/* The folder of the library that holds this code, in UTF-8. */
void ss_library_folder(char *path, size_t most);

#endif

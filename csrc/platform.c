#include "platform.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { STACK_BYTES = 1 << 21, MOST_ARGUMENTS = 16, SILENT_SECONDS = 30 };

static size_t read_and_close(FILE *file, void *data, size_t most) {
    size_t size = file ? fread(data, 1, most, file) : 0;
    if (file) fclose(file);
    return size;
}

#ifdef _WIN32
#include <windows.h>

enum { LINE = 32767 };

struct ss_thread {
    void (*function)(void *), *argument;
    HANDLE handle;
};

static DWORD WINAPI enter(void *thread) {
    ((ss_thread *)thread)->function(((ss_thread *)thread)->argument);
    return 0;
}

static int launch(ss_thread *thread) {
    thread->handle =
        CreateThread(NULL, STACK_BYTES, enter, thread, STACK_SIZE_PARAM_IS_A_RESERVATION, NULL);
    return thread->handle != NULL;
}

static void await(ss_thread *thread) {
    WaitForSingleObject(thread->handle, INFINITE);
    CloseHandle(thread->handle);
}

void ss_yield(void) { SwitchToThread(); }
void ss_sleep(int milliseconds) { Sleep((DWORD)milliseconds); }
double ss_seconds(void) { return (double)GetTickCount64() / 1000; }

struct ss_child {
    HANDLE process, to, from;
};

/* Backslashes are literal, except in front of a quote. */
static int quote(const char *command, char *line) {
    size_t used = 0;
    for (; *command; command++) {
        if (used + 2 * strlen(command) + 4 >= LINE) return 0;
        line[used++] = '"';
        for (size_t slashes = 0;; command++) {
            if (*command == '"' || !*command)
                for (slashes += *command == '"'; slashes; slashes--) line[used++] = '\\';
            if (!*command) break;
            slashes = *command == '\\' ? slashes + 1 : 0;
            line[used++] = *command;
        }
        line[used++] = '"', line[used++] = ' ';
    }
    line[used] = 0;
    return 1;
}

ss_child *ss_child_start(const char *command) {
    struct {
        char narrow[LINE];
        wchar_t wide[LINE];
    } *line = malloc(sizeof *line);
    ss_child *child = calloc(1, sizeof *child);
    STARTUPINFOW start = {.cb = sizeof start, .dwFlags = STARTF_USESTDHANDLES};
    PROCESS_INFORMATION made;
    int started =
        line && child && quote(command, line->narrow) &&
        MultiByteToWideChar(CP_UTF8, 0, line->narrow, -1, line->wide, LINE) &&
        CreatePipe(&start.hStdInput, &child->to, NULL, 1 << 20) &&
        CreatePipe(&child->from, &start.hStdOutput, NULL, 1 << 20) &&
        SetHandleInformation(start.hStdInput, HANDLE_FLAG_INHERIT, HANDLE_FLAG_INHERIT) &&
        SetHandleInformation(start.hStdOutput, HANDLE_FLAG_INHERIT, HANDLE_FLAG_INHERIT) &&
        CreateProcessW(NULL, line->wide, NULL, NULL, TRUE, CREATE_NO_WINDOW, NULL, NULL, &start,
                       &made);
    free(line);
    if (start.hStdInput) CloseHandle(start.hStdInput);
    if (start.hStdOutput) CloseHandle(start.hStdOutput);
    if (!started) {
        ss_child_destroy(child);
        return NULL;
    }
    CloseHandle(made.hThread);
    child->process = made.hProcess;
    return child;
}

static long send_some(ss_child *child, const void *data, size_t size) {
    DWORD done;
    return WriteFile(child->to, data, (DWORD)size, &done, NULL) ? (long)done : -1;
}

static long receive_some(ss_child *child, void *data, size_t size) {
    DWORD done;
    return ReadFile(child->from, data, (DWORD)size, &done, NULL) && done ? (long)done : -1;
}

void ss_child_kill(ss_child *child) { TerminateProcess(child->process, 1); }

void ss_child_destroy(ss_child *child) {
    if (!child) return;
    if (child->process) ss_child_kill(child), CloseHandle(child->process);
    if (child->to) CloseHandle(child->to);
    if (child->from) CloseHandle(child->from);
    free(child);
}

size_t ss_read_file(const char *path, void *data, size_t most) {
    wchar_t wide[4096];
    if (!MultiByteToWideChar(CP_UTF8, 0, path, -1, wide, 4096)) return 0;
    return read_and_close(_wfopen(wide, L"rb"), data, most);
}

#else
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#ifdef __APPLE__
#include <crt_externs.h>
#define environ (*_NSGetEnviron())
#define SOCK_CLOEXEC 0
#else
extern char **environ;
#endif

struct ss_thread {
    void (*function)(void *), *argument;
    pthread_t handle;
};

static void *enter(void *thread) {
    ((ss_thread *)thread)->function(((ss_thread *)thread)->argument);
    return NULL;
}

static int launch(ss_thread *thread) {
    pthread_attr_t attributes;
    if (pthread_attr_init(&attributes)) return 0;
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    int failed = pthread_create(&thread->handle, &attributes, enter, thread);
    pthread_attr_destroy(&attributes);
    return !failed;
}

static void await(ss_thread *thread) { pthread_join(thread->handle, NULL); }

void ss_yield(void) { sched_yield(); }

void ss_sleep(int milliseconds) {
    nanosleep(&(struct timespec){milliseconds / 1000, milliseconds % 1000 * 1000000L}, NULL);
}

double ss_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

/* A socket, because writing to a pipe that has closed would raise a signal in the host. */
struct ss_child {
    pid_t process;
    int socket;
};

ss_child *ss_child_start(const char *command) {
    char *arguments[MOST_ARGUMENTS + 1] = {0};
    for (int a = 0; *command && a < MOST_ARGUMENTS; command += strlen(command) + 1)
        arguments[a++] = (char *)command;
    int ends[2];
    ss_child *child = arguments[0] ? malloc(sizeof *child) : NULL;
    if (!child || socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends))
        return free(child), NULL;
    for (int e = 0; e < 2; e++) fcntl(ends[e], F_SETFD, FD_CLOEXEC);
    setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){SILENT_SECONDS, 0},
               sizeof(struct timeval));
    posix_spawn_file_actions_t actions;
    int failed = posix_spawn_file_actions_init(&actions);
    if (!failed) {
        failed = posix_spawn_file_actions_adddup2(&actions, ends[1], 0) ||
                 posix_spawn_file_actions_adddup2(&actions, ends[1], 1) ||
                 posix_spawn(&child->process, arguments[0], &actions, NULL, arguments, environ);
        posix_spawn_file_actions_destroy(&actions);
    }
    close(ends[1]);
    child->socket = ends[0];
    return failed ? (close(ends[0]), free(child), NULL) : child;
}

static long send_some(ss_child *child, const void *data, size_t size) {
    long done = send(child->socket, data, size, MSG_NOSIGNAL);
    return done < 0 && errno == EINTR ? 0 : done;
}

static long receive_some(ss_child *child, void *data, size_t size) {
    long done = recv(child->socket, data, size, 0);
    return done > 0 ? done : done < 0 && errno == EINTR ? 0 : -1;
}

/* A host may have reaped the process, and its number may then be another's. */
void ss_child_kill(ss_child *child) {
    siginfo_t info = {0};
    if (!waitid(P_PID, (id_t)child->process, &info, WEXITED | WNOHANG | WNOWAIT))
        kill(child->process, SIGKILL);
    shutdown(child->socket, SHUT_RDWR);
}

void ss_child_destroy(ss_child *child) {
    if (!child) return;
    ss_child_kill(child);
    while (waitpid(child->process, NULL, 0) < 0 && errno == EINTR) continue;
    close(child->socket);
    free(child);
}

size_t ss_read_file(const char *path, void *data, size_t most) {
    return read_and_close(fopen(path, "rb"), data, most);
}
#endif

ss_thread *ss_thread_start(void (*function)(void *), void *argument) {
    ss_thread *thread = malloc(sizeof *thread);
    if (!thread) return NULL;
    thread->function = function, thread->argument = argument;
    return launch(thread) ? thread : (free(thread), NULL);
}

void ss_thread_join(ss_thread *thread) {
    if (thread) await(thread);
    free(thread);
}

int ss_child_write(ss_child *child, const void *data, size_t size) {
    for (long done; size; size -= done, data = (const char *)data + done)
        if ((done = send_some(child, data, size)) < 0) return 0;
    return 1;
}

int ss_child_read(ss_child *child, void *data, size_t size) {
    for (long done; size; size -= done, data = (char *)data + done)
        if ((done = receive_some(child, data, size)) < 0) return 0;
    return 1;
}

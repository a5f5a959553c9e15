#define _GNU_SOURCE /* for dladdr */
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

/* With only its own two handles. One that held another helper's pipe would keep that open. */
static int create_process(wchar_t *line, STARTUPINFOW *start, PROCESS_INFORMATION *made) {
    HANDLE handles[] = {start->hStdInput, start->hStdOutput};
    SIZE_T size = 0;
    InitializeProcThreadAttributeList(NULL, 1, 0, &size);
    STARTUPINFOEXW full = {*start, malloc(size)};
    full.StartupInfo.cb = sizeof full;
    if (!full.lpAttributeList ||
        !InitializeProcThreadAttributeList(full.lpAttributeList, 1, 0, &size))
        return free(full.lpAttributeList), 0;
    const int started =
        UpdateProcThreadAttribute(full.lpAttributeList, 0, PROC_THREAD_ATTRIBUTE_HANDLE_LIST,
                                  handles, sizeof handles, NULL, NULL) &&
        CreateProcessW(NULL, line, NULL, NULL, TRUE,
                       CREATE_NO_WINDOW | EXTENDED_STARTUPINFO_PRESENT, NULL, NULL,
                       &full.StartupInfo, made);
    DeleteProcThreadAttributeList(full.lpAttributeList);
    free(full.lpAttributeList);
    return started;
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
        create_process(line->wide, &start, &made);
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

static void library_path(char *path, size_t most) {
    HMODULE module;
    wchar_t wide[4096];
    const DWORD how =
        GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | GET_MODULE_HANDLE_EX_FLAG_UNCHANGED_REFCOUNT;
    if (!GetModuleHandleExW(how, (LPCWSTR)(void *)library_path, &module) ||
        !GetModuleFileNameW(module, wide, 4096) ||
        !WideCharToMultiByte(CP_UTF8, 0, wide, -1, path, (int)most, NULL, NULL))
        *path = 0;
    while ((path = strchr(path, '\\'))) *path = '/';
}

#else
#include <dlfcn.h>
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

static int is_setting(const char *entry) { return *entry != '/' && strchr(entry, '='); }

/* This process's, but for the settings at the start of `command`. */
static char **environment_for(const char *command) {
    size_t count = 0, used = 0;
    while (environ[count]) count++;
    char **entries = calloc(count + MOST_ARGUMENTS + 1, sizeof *entries);
    for (size_t e = 0; entries && e < count; e++) {
        const char *own = command;
        while (is_setting(own) && strncmp(own, environ[e], strcspn(own, "=") + 1))
            own += strlen(own) + 1;
        if (!is_setting(own)) entries[used++] = environ[e];
    }
    for (; entries && is_setting(command) && used < count + MOST_ARGUMENTS;
         command += strlen(command) + 1)
        if (strchr(command, '=')[1]) entries[used++] = (char *)command;
    return entries;
}

ss_child *ss_child_start(const char *settings) {
    char *arguments[MOST_ARGUMENTS + 1] = {0};
    const char *command = settings;
    while (is_setting(command)) command += strlen(command) + 1;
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
        char **entries = environment_for(settings);
        failed = !entries || posix_spawn_file_actions_adddup2(&actions, ends[1], 0) ||
                 posix_spawn_file_actions_adddup2(&actions, ends[1], 1) ||
                 posix_spawn(&child->process, arguments[0], &actions, NULL, arguments, entries);
        free(entries);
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

static void library_path(char *path, size_t most) {
    Dl_info found;
    snprintf(path, most, "%s", dladdr((void *)library_path, &found) ? found.dli_fname : "");
}
#endif

void ss_library_folder(char *path, size_t most) {
    library_path(path, most);
    char *last = strrchr(path, '/');
    if (last) *last = 0;
}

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

// The threads that all kernels share. Waking one takes microseconds, where a new one may wait a
// millisecond for a core. A thread that has had no work for a second ends.

#define _GNU_SOURCE
#include <stdint.h>

static void help(void);

// What the pool needs of a system. `sleep_on` returns whether the time passed with no signal.
#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <windows.h>

static SRWLOCK mutex;
static CONDITION_VARIABLE posted, finished;

static void lock(void) { AcquireSRWLockExclusive(&mutex); }
static void unlock(void) { ReleaseSRWLockExclusive(&mutex); }
static void wake_all(CONDITION_VARIABLE *signal) { WakeAllConditionVariable(signal); }
static int sleep_on(CONDITION_VARIABLE *signal, int milliseconds) { return !SleepConditionVariableSRW(signal, &mutex, milliseconds, 0); }
static void yield_core(void) { SwitchToThread(); }

static DWORD WINAPI helper_main(void *unused) { return help(), 0; }
static int start_helper(void) {
  HANDLE thread = CreateThread(0, 0, helper_main, 0, 0, 0);
  if (thread) CloseHandle(thread);
  return thread != 0;
}

static intptr_t allowed_cpus(void) {
  DWORD_PTR allowed = 0, all = 0;  // one group of at most 64
  GetProcessAffinityMask(GetCurrentProcess(), &allowed, &all);
  return allowed != all ? __builtin_popcountll(allowed) : GetActiveProcessorCount(ALL_PROCESSOR_GROUPS);
}
#else
#include <pthread.h>
#include <sched.h>
#include <time.h>
#include <unistd.h>

static pthread_mutex_t mutex;
static pthread_cond_t posted, finished;

static void lock(void) { pthread_mutex_lock(&mutex); }
static void unlock(void) { pthread_mutex_unlock(&mutex); }
static void wake_all(pthread_cond_t *signal) { pthread_cond_broadcast(signal); }
static int sleep_on(pthread_cond_t *signal, int milliseconds) {
  struct timespec until;
  clock_gettime(CLOCK_REALTIME, &until);
  int64_t nanoseconds = until.tv_nsec + milliseconds * INT64_C(1000000);
  until.tv_sec += nanoseconds / 1000000000, until.tv_nsec = nanoseconds % 1000000000;
  return pthread_cond_timedwait(signal, &mutex, &until);
}
static void yield_core(void) { sched_yield(); }

static void *helper_main(void *unused) { return help(), (void *)0; }
static int start_helper(void) {
  pthread_t thread;
  if (pthread_create(&thread, 0, helper_main, 0)) return 0;
  pthread_detach(thread);
  return 1;
}

static intptr_t allowed_cpus(void) {
#ifdef __linux__
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) return CPU_COUNT(&allowed);
#endif
  return sysconf(_SC_NPROCESSORS_ONLN);
}
#endif

typedef struct {
  void (*work)(void *);
  void *job;
  intptr_t wanted;  // helpers
  _Atomic intptr_t running;
} Task;

int qpx_threads;           // 0 for one thread on each CPU that the process may use,
int qpx_thread_limit = 1;  // up to this many

static Task *latest;
static intptr_t helpers;
static _Atomic unsigned tasks;  // how many have been posted

#ifndef _WIN32
// Also run in a forked child, which has none of its parent's threads.
static void reset(void) {
  mutex = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
  posted = finished = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
  latest = 0, helpers = 0;
}

__attribute__((constructor)) static void start(void) {
  reset();
  pthread_atfork(0, 0, reset);
}
#endif

// Waking from sleep takes a good part of a small batch's time, so a thread first spins for
// some tens of microseconds, in which it lets any other thread have its core.
#define SPIN_WHILE(condition) for (int turn = 0; turn < 200 && (condition); turn++) yield_core()

static void help(void) {
  lock();
  for (int timed_out = 0;;) {
    Task *task = latest;
    if (task && task->wanted) {
      unsigned seen = tasks;
      task->wanted--, task->running++, timed_out = 0;
      unlock();
      task->work(task->job);
      lock();
      if (--task->running == 0) wake_all(&finished);
      unlock();
      SPIN_WHILE(tasks == seen);
      lock();
    } else if (timed_out) {
      break;
    } else {
      timed_out = sleep_on(&posted, 1000);
    }
  }
  helpers--;
  unlock();
}

intptr_t qpx_thread_count(void) {
  if (qpx_threads > 0) return qpx_threads;
  intptr_t cpus = allowed_cpus();
  return cpus < qpx_thread_limit ? cpus : qpx_thread_limit;
}

// Call work(job) here and on up to `threads - 1` helpers. Calls may overlap: `work` takes its
// share from the job until none is left, so it is right with however many helpers turn up.
// While this thread waits for them, it calls meanwhile(job) ten times a second.
void qpx_run_on_threads(void (*work)(void *), void (*meanwhile)(void *), void *job, intptr_t threads) {
  Task task = {work, job, threads - 1, 0};
  lock();
  while (helpers < task.wanted && start_helper()) helpers++;
  latest = &task;
  unlock();
  tasks++;
  wake_all(&posted);
  work(job);
  SPIN_WHILE(task.running);
  lock();
  if (latest == &task) latest = 0;
  while (task.running)
    if (sleep_on(&finished, 100)) unlock(), meanwhile(job), lock();
  unlock();
}

// The threads that all kernels share. Waking one takes microseconds, where a new one may wait a
// millisecond for a core. A thread that has had no work for a second ends.

#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <time.h>
#include <unistd.h>

typedef struct {
  void (*work)(void *);
  void *job;
  long wanted, running;  // helpers
} Task;

int qpx_threads;  // 0 for one thread on each CPU that the process may use

static struct Pool {
  pthread_mutex_t lock;
  pthread_cond_t posted, finished;
  Task *latest;
  long helpers;
} pool;

// Also run in a forked child, which has none of its parent's threads.
static void reset(void) {
  pool = (struct Pool){PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, PTHREAD_COND_INITIALIZER};
}

__attribute__((constructor)) static void start(void) {
  reset();
  pthread_atfork(0, 0, reset);
}

static void *help(void *unused) {
  pthread_detach(pthread_self());
  pthread_mutex_lock(&pool.lock);
  for (int timed_out = 0;;) {
    Task *task = pool.latest;
    if (task && task->wanted) {
      task->wanted--, task->running++, timed_out = 0;
      pthread_mutex_unlock(&pool.lock);
      task->work(task->job);
      pthread_mutex_lock(&pool.lock);
      if (--task->running == 0) pthread_cond_broadcast(&pool.finished);
    } else if (timed_out) {
      break;
    } else {
      struct timespec until;
      clock_gettime(CLOCK_REALTIME, &until);
      until.tv_sec += 1;
      timed_out = pthread_cond_timedwait(&pool.posted, &pool.lock, &until);
    }
  }
  pool.helpers--;
  pthread_mutex_unlock(&pool.lock);
  return 0;
}

long qpx_thread_count(void) {
  if (qpx_threads > 0) return qpx_threads;
#ifdef __linux__
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) return CPU_COUNT(&allowed);
#endif
  return sysconf(_SC_NPROCESSORS_ONLN);
}

// Call work(job) here and on up to `threads - 1` helpers. Calls may overlap: `work` takes its
// share from the job until none is left, so it is right with however many helpers turn up.
void qpx_spread(void (*work)(void *), void *job, long threads) {
  Task task = {work, job, threads - 1, 0};
  pthread_t helper;
  pthread_mutex_lock(&pool.lock);
  while (pool.helpers < task.wanted && !pthread_create(&helper, 0, help, 0)) pool.helpers++;
  pool.latest = &task;
  pthread_mutex_unlock(&pool.lock);
  pthread_cond_broadcast(&pool.posted);
  work(job);
  pthread_mutex_lock(&pool.lock);
  if (pool.latest == &task) pool.latest = 0;
  while (task.running) pthread_cond_wait(&pool.finished, &pool.lock);
  pthread_mutex_unlock(&pool.lock);
}

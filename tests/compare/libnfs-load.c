// Loads an NFSv3 server through libnfs, and prints a row's name, a tab and a rate on each line.
//
//   libnfs-load URL CONNECTIONS MIB FILES SECONDS
//
// Each connection has a thread, a directory and one call in flight. The connections share MIB of
// data and FILES empty files equally. Loads that can repeat run for SECONDS.
#include <fcntl.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

#include <nfsc/libnfs.h>

enum { MIB = 1 << 20, PAGE = 4096, CONNECTIONS_MAX = 256, NAME_BYTES = 64, PATH_BYTES = 1200 };

struct client {
  struct nfs_context *nfs;
  struct nfsfh *data;
  uint64_t *block;
  unsigned seed;
  // Operations, or MiB, in the load that is running.
  long done;
};

// Each connection's share, and the end of the load that is running.
static long mib, files;
static double deadline;

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

#define REQUIRE(nfs, condition) require(nfs, condition, #condition)

static void require(struct nfs_context *nfs, bool holds, const char *condition) {
  if (holds) return;
  const char *error = nfs ? nfs_get_error(nfs) : NULL;
  fprintf(stderr, "libnfs-load: not true: %s; %s\n", condition, error ? error : "no NFS error");
  exit(1);
}

static struct nfs_context *mount_below(const char *address, const char *directory) {
  struct nfs_context *nfs = nfs_init_context();
  REQUIRE(NULL, nfs);
  struct nfs_url *url = nfs_parse_url_dir(nfs, address);
  REQUIRE(nfs, url);
  char path[PATH_BYTES];
  bool is_root = *directory && !strcmp(url->path, "/");
  snprintf(path, sizeof path, "%s%s", is_root ? "" : url->path, directory);
  nfs_set_dircache(nfs, 0);
  REQUIRE(nfs, nfs_mount(nfs, url->server, path) == 0);
  nfs_destroy_url(url);
  return nfs;
}

// Every page starts with its offset, so that a read can be checked.
static void put(struct client *c, struct nfsfh *file, uint64_t offset, int length) {
  for (int at = 0; at < length; at += PAGE) c->block[at / 8] = offset + at;
  REQUIRE(c->nfs, nfs_pwrite(c->nfs, file, offset, length, c->block) == length);
  c->done++;
}

static void get(struct client *c, uint64_t offset, int length) {
  REQUIRE(c->nfs, nfs_pread(c->nfs, c->data, offset, length, c->block) == length);
  for (int at = 0; at < length; at += PAGE) REQUIRE(NULL, c->block[at / 8] == offset + at);
  c->done++;
}

static uint64_t any_page(struct client *c) {
  return (uint64_t)(rand_r(&c->seed) % (mib * (MIB / PAGE))) * PAGE;
}

static const char *name_of(long number, char name[NAME_BYTES]) {
  snprintf(name, NAME_BYTES, "/file-%ld", number);
  return name;
}

static void write_all(struct client *c) {
  while (c->done < mib) put(c, c->data, (uint64_t)c->done * MIB, MIB);
  REQUIRE(c->nfs, nfs_fsync(c->nfs, c->data) == 0);
}

static void read_all(struct client *c) {
  do get(c, (uint64_t)(c->done % mib) * MIB, MIB);
  while (now() < deadline);
}

static void read_pages(struct client *c) {
  do get(c, any_page(c), PAGE);
  while (now() < deadline);
}

static void write_pages(struct client *c) {
  struct nfsfh *stable;
  REQUIRE(c->nfs, nfs_open(c->nfs, "/data", O_WRONLY | O_SYNC, &stable) == 0);
  do put(c, stable, any_page(c), PAGE);
  while (now() < deadline);
  REQUIRE(c->nfs, nfs_close(c->nfs, stable) == 0);
}

static void create_files(struct client *c) {
  for (char name[NAME_BYTES]; c->done < files; c->done++) {
    struct nfsfh *file;
    REQUIRE(c->nfs, nfs_creat(c->nfs, name_of(c->done, name), 0644, &file) == 0);
    REQUIRE(c->nfs, nfs_close(c->nfs, file) == 0);
  }
}

static void stat_files(struct client *c) {
  for (char name[NAME_BYTES]; !c->done || now() < deadline; c->done++) {
    struct nfs_stat_64 stat;
    REQUIRE(c->nfs, nfs_stat64(c->nfs, name_of(rand_r(&c->seed) % files, name), &stat) == 0);
  }
}

static void list_files(struct client *c) {
  do {
    struct nfsdir *directory;
    long found = 0;
    REQUIRE(c->nfs, nfs_opendir(c->nfs, "/", &directory) == 0);
    for (struct nfsdirent *entry; (entry = nfs_readdir(c->nfs, directory));)
      found += !strncmp(entry->name, "file-", 5);
    nfs_closedir(c->nfs, directory);
    REQUIRE(NULL, found == files);
    c->done += found;
  } while (now() < deadline);
}

static void remove_files(struct client *c) {
  for (char name[NAME_BYTES]; c->done < files; c->done++)
    REQUIRE(c->nfs, nfs_unlink(c->nfs, name_of(c->done, name)) == 0);
}

static const struct load {
  const char *row;
  void (*run)(struct client *);
} LOADS[] = {
    {"sequential write and commit, MiB/s", write_all},
    {"cached sequential read, MiB/s", read_all},
    {"4 KiB random read, per s", read_pages},
    {"4 KiB random stable write, per s", write_pages},
    {"create, per s", create_files},
    {"stat by path, per s", stat_files},
    {"READDIRPLUS, entries per s", list_files},
    {"remove, per s", remove_files},
}, *load;

static void *work(void *client) {
  load->run(client);
  return NULL;
}

static void measure(struct client *clients, int count, double seconds) {
  pthread_t threads[CONNECTIONS_MAX];
  long done = 0;
  sync();
  double start = now();
  deadline = start + seconds;
  for (int i = 0; i < count; i++) {
    clients[i].done = 0;
    REQUIRE(NULL, pthread_create(&threads[i], NULL, work, &clients[i]) == 0);
  }
  for (int i = 0; i < count; i++) {
    pthread_join(threads[i], NULL);
    done += clients[i].done;
  }
  printf("%s\t%f\n", load->row, done / (now() - start));
}

static const char *directory_of(int number, char name[NAME_BYTES]) {
  snprintf(name, NAME_BYTES, "/load-%d-%d", getpid(), number);
  return name;
}

int main(int argc, char **argv) {
  static struct client clients[CONNECTIONS_MAX];
  char name[NAME_BYTES];
  REQUIRE(NULL, argc == 6);
  int count = atoi(argv[2]);
  REQUIRE(NULL, count > 0 && count <= CONNECTIONS_MAX);
  mib = (atol(argv[3]) + count - 1) / count;
  files = (atol(argv[4]) + count - 1) / count;
  REQUIRE(NULL, mib > 0 && files > 0);

  struct nfs_context *top = mount_below(argv[1], "");
  for (int i = 0; i < count; i++) {
    struct client *c = &clients[i];
    REQUIRE(top, nfs_mkdir(top, directory_of(i, name)) == 0);
    *c = (struct client){.nfs = mount_below(argv[1], name), .block = malloc(MIB), .seed = i};
    REQUIRE(NULL, c->block);
    for (int word = 0; word < MIB / 8; word++) c->block[word] = rand_r(&c->seed) * 0x9e3779b97f4a7c15;
    REQUIRE(c->nfs, nfs_creat(c->nfs, "/data", 0644, &c->data) == 0);
  }
  for (load = LOADS; load < LOADS + sizeof LOADS / sizeof *LOADS; load++)
    measure(clients, count, atof(argv[5]));
  for (int i = 0; i < count; i++) {
    struct client *c = &clients[i];
    REQUIRE(c->nfs, nfs_close(c->nfs, c->data) == 0 && nfs_unlink(c->nfs, "/data") == 0);
    REQUIRE(top, nfs_rmdir(top, directory_of(i, name)) == 0);
  }
  return 0;
}

//! The system calls that exist here, one a line.

use twinplane_memory::PAGE_BYTES;

use super::paths::{CWD, NO_FOLLOW, REMOVE_DIRECTORY};
use super::{Call, Reply, done};
use crate::Kernel;
use crate::errno::Errno::{ECHILD, ENOSYS, EPERM};
use crate::files::flags::{CREATE, TRUNCATE, WRITE_ONLY};
use crate::files::{Status, USER_ID};
use crate::signal::code;
use crate::thread::Tid;

type Handler = fn(&mut Kernel, &Call) -> Reply;

/// A call's arguments and its handler. Each letter tells `--strace` how to show an argument: `i`
/// int, `l` long, `x` hexadecimal, `o` octal, `s` string, `b` buffer whose length comes next.
#[rustfmt::skip]
pub(super) fn entry(name: &str) -> Option<(&'static str, Handler)> {
    let entry: (&str, Handler) = match name {
        // Threads
        "futex" =>              ("xiixxx", |k, a| k.futex(a)),
        "clone" =>              ("xxxxx",  |k, a| k.clone_thread(a.arguments)),
        "clone3" =>             ("xl",     |k, a| k.clone3(a[0], a[1])),
        "exit" =>               ("i",      |k, a| k.exit_thread(a[0] as u8)),
        "exit_group" =>         ("i",      |k, a| k.exit_group(a[0] as u8)),
        "gettid" =>             ("",       |k, _| Ok(k.current.0.into())),
        "set_tid_address" =>    ("x",      |k, a| k.set_tid_address(a[0])),
        "set_robust_list" =>    ("xl",     |k, a| k.set_robust_list(a[0], a[1])),
        "get_robust_list" =>    ("ixx",    |k, a| k.get_robust_list(a.int(0), a[1], a[2])),
        "sched_yield" =>        ("",       |k, _| { k.yield_processor(); Ok(0) }),
        "sched_getaffinity" =>  ("iix",    |k, a| k.get_affinity(a.int(0), a.uint(1), a[2])),
        "sched_setaffinity" =>  ("iix",    |k, a| k.set_affinity(a.int(0), a.uint(1), a[2])),
        "getcpu" =>             ("xx",     |k, a| k.getcpu(a[0], a[1])),
        "sched_getparam" =>     ("ix",     |k, a| done(k.space.set_word(a[1], 0))),
        "sched_setparam" =>     ("ix",     |k, a| k.set_scheduler(0, a[1])),
        "sched_setscheduler" => ("iix",    |k, a| k.set_scheduler(a.int(1), a[2])),
        "sched_getscheduler" => ("i",      |_, _| Ok(0)),
        "sched_get_priority_min" => ("i",  |_, a| Ok(matches!(a.int(0), 1 | 2).into())),
        "sched_get_priority_max" => ("i",  |_, a| Ok(99 * u64::from(matches!(a.int(0), 1 | 2)))),
        "getpriority" =>        ("ii",     |_, _| Ok(20)),
        "setpriority" | "nice" => ("iii",  |_, _| Ok(0)),
        "prctl" =>              ("ix",     |k, a| k.prctl(a.int(0), a[1])),

        // Memory
        "brk" =>                ("x",      |k, a| Ok(k.brk(a[0]))),
        "mmap" =>               ("xlxxil", |k, a| k.mmap(a)),
        "munmap" =>             ("xl",     |k, a| k.munmap(a[0], a[1])),
        "mprotect" =>           ("xlx",    |k, a| k.mprotect(a[0], a[1], a[2])),
        "mremap" =>             ("xllxx",  |k, a| k.mremap(a)),
        "madvise" =>            ("xli",    |k, a| k.madvise(a[0], a[1], a.int(2))),
        "msync" =>              ("xlx",    |k, a| k.msync(a[0], a[1])),
        "mincore" =>            ("xlx",    |k, a| k.mincore(a[0], a[1], a[2])),
        "mlock" | "munlock" | "mlock2" => ("xl", |_, _| Ok(0)),
        "mlockall" | "munlockall" => ("",  |_, _| Ok(0)),
        "getpagesize" =>        ("",       |_, _| Ok(PAGE_BYTES)),

        // Signals
        "rt_sigaction" =>       ("ixxxl",  |k, a| k.sigaction(a)),
        "rt_sigprocmask" =>     ("ixxl",   |k, a| k.sigprocmask(a.int(0), a[1], a[2], a[3])),
        "rt_sigpending" =>      ("xl",     |k, a| k.sigpending(a[0])),
        "rt_sigsuspend" =>      ("xl",     |k, a| k.sigsuspend(Some(a[0]))),
        "pause" =>              ("",       |k, _| k.sigsuspend(None)),
        "rt_sigtimedwait" =>    ("xxxl",   |k, a| k.sigtimedwait(a[0], a[1], a[2])),
        "rt_sigreturn" =>       ("",       |k, _| k.sigreturn()),
        "sigaltstack" =>        ("xx",     |k, a| k.sigaltstack(a[0], a[1])),
        "kill" =>               ("ii",     |k, a| k.kill_call(a.int(0), None, a.int(1), code::USER)),
        "tkill" =>              ("ii",     |k, a| k.kill_call(0, Some(a.int(0)), a.int(1), code::TKILL)),
        "tgkill" =>             ("iii",    |k, a| k.kill_call(a.int(0), Some(a.int(1)), a.int(2), code::TKILL)),
        "rt_sigqueueinfo" =>    ("iix",    |k, a| k.sigqueue(a.int(0), None, a.int(1), a[2])),
        "rt_tgsigqueueinfo" =>  ("iiix",   |k, a| k.sigqueue(a.int(0), Some(a.int(1)), a.int(2), a[3])),

        // Time
        "clock_gettime" =>      ("ix",     |k, a| k.clock_gettime(a.int(0), a[1])),
        "clock_getres" =>       ("ix",     |k, a| k.clock_getres(a.int(0), a[1])),
        "gettimeofday" =>       ("xx",     |k, a| k.gettimeofday(a[0], a[1])),
        "nanosleep" =>          ("xx",     |k, a| k.nanosleep(0, 0, a[0], a[1])),
        "clock_nanosleep" =>    ("ixxx",   |k, a| k.nanosleep(a.int(0), a.int(1), a[2], a[3])),
        "times" =>              ("x",      |k, a| k.times(a[0])),
        "getrusage" =>          ("ix",     |k, a| k.getrusage(a.int(0), a[1])),
        "alarm" =>              ("i",      |k, a| k.alarm(a.uint(0))),
        "getitimer" =>          ("ix",     |k, a| k.itimer(a.uint(0), None, a[1])),
        "setitimer" =>          ("ixx",    |k, a| k.itimer(a.uint(0), Some(a[1]), a[2])),
        "timer_create" =>       ("ixx",    |k, a| k.timer_create(a.int(0), a[1], a[2])),
        "timer_settime" =>      ("ixxx",   |k, a| k.timer_settime(a.uint(0), a.int(1), a[2], a[3])),
        "timer_gettime" =>      ("ix",     |k, a| k.timer_gettime(a.uint(0), a[1])),
        "timer_getoverrun" =>   ("i",      |k, a| Ok(k.posix_timer(a.uint(0))?.overrun.into())),
        "timer_delete" =>       ("i",      |k, a| k.timer_delete(a.uint(0))),

        // The process and the machine
        "getpid" | "getpgrp" | "getpgid" | "getsid" => ("", |_, _| Ok(Tid::MAIN.0.into())),
        "getppid" =>            ("",       |_, _| Ok(1)),
        "getuid" | "geteuid" | "getgid" | "getegid" => ("", |_, _| Ok(USER_ID.into())),
        "getresuid" | "getresgid" => ("xxx", |k, a| done((0..3).try_for_each(|n| k.space.set_word(a[n], USER_ID)))),
        "getgroups" =>          ("ix",     |_, _| Ok(0)),
        "setuid" | "setgid" =>  ("i",      |_, a| if a.uint(0) == USER_ID { Ok(0) } else { Err(EPERM.into()) }),
        "uname" =>              ("x",      |k, a| k.uname(a[0])),
        "sysinfo" =>            ("x",      |k, a| k.sysinfo(a[0])),
        "getrandom" =>          ("xlx",    |k, a| k.getrandom(a[0], a[1])),
        "prlimit64" =>          ("iixx",   |k, a| k.prlimit(a.uint(1), a[2], a[3])),
        "getrlimit" =>          ("ix",     |k, a| k.prlimit(a.uint(0), 0, a[1])),
        "setrlimit" =>          ("ix",     |k, a| k.prlimit(a.uint(0), a[1], 0)),
        "wait4" | "waitid" | "waitpid" => ("ixx", |_, _| Err(ECHILD.into())),
        "fork" | "vfork" =>     ("",       |k, _| k.refuse_process()),
        "socket" | "socketpair" | "socketcall" => ("ixi", |k, _| k.refuse_socket()),
        // Libraries try these and do without, so they need no warning.
        "rseq" | "membarrier" | "statx" | "sendfile" | "sendfile64" | "copy_file_range" => ("xxx",   |_, _| Err(ENOSYS.into())),

        // Descriptors
        "read" =>               ("ixl",    |k, a| k.read(a.int(0), &[[a[1], a[2]]], None)),
        "write" =>              ("ibl",    |k, a| k.write(a.int(0), &[[a[1], a[2]]], None)),
        "pread64" =>            ("ixll",   |k, a| k.read(a.int(0), &[[a[1], a[2]]], Some(a[3]))),
        "pwrite64" =>           ("ibll",   |k, a| k.write(a.int(0), &[[a[1], a[2]]], Some(a[3]))),
        "readv" =>              ("ixi",    |k, a| k.vectored(Kernel::read, a, None)),
        "writev" =>             ("ixi",    |k, a| k.vectored(Kernel::write, a, None)),
        "preadv" =>             ("ixil",   |k, a| k.vectored(Kernel::read, a, Some(a[3]))),
        "pwritev" =>            ("ixil",   |k, a| k.vectored(Kernel::write, a, Some(a[3]))),
        "lseek" =>              ("ili",    |k, a| k.lseek(a.int(0), a[1] as i64, a.int(2))),
        "_llseek" =>            ("ixxxi",  |k, a| k.llseek(a)),
        "close" =>              ("i",      |k, a| done(k.files.close(a.int(0)))),
        "close_range" =>        ("iix",    |k, a| k.close_range(a.uint(0), a.uint(1), a.uint(2))),
        "dup" =>                ("i",      |k, a| k.dup(a.int(0), 0, false)),
        "dup2" =>               ("ii",     |k, a| k.dup3(a.int(0), a.int(1), None)),
        "dup3" =>               ("iix",    |k, a| k.dup3(a.int(0), a.int(1), Some(a.uint(2)))),
        "fcntl" =>              ("iix",    |k, a| k.fcntl(a.int(0), a.int(1), a[2])),
        "ioctl" =>              ("ixx",    |k, a| k.ioctl(a.int(0), a.uint(1), a[2])),
        "pipe" =>               ("",       |k, _| k.pipe()),
        "pipe2" =>              ("xx",     |k, a| k.pipe2(a[0], a.uint(1))),
        "eventfd2" =>           ("ix",     |k, a| k.eventfd(a.uint(0), a.uint(1))),
        "ftruncate" =>          ("il",     |k, a| k.ftruncate(a.int(0), a[1])),
        "fallocate" =>          ("ixll",   |k, a| k.fallocate(a.int(0), a.int(1), a[2], a[3])),
        "fsync" | "fdatasync" => ("i",      |k, a| k.fsync(a.int(0))),
        "flock" | "fadvise64" | "fadvise64_64" => ("ix",     |k, a| done(k.files.get(a.int(0)).map(drop))),
        "fchmod" =>             ("io",     |k, a| k.fchmod(a.int(0), a.uint(1))),
        "fstat" =>              ("ix",     |k, a| k.fstat(a.int(0), a[1], Status::old_longs)),
        "fstat64" =>            ("ix",     |k, a| k.fstat(a.int(0), a[1], Status::longs)),
        "getdents64" =>         ("ixi",    |k, a| k.getdents(a.int(0), a[1], a.uint(2))),
        "poll" =>               ("xii",    |k, a| k.poll(a)),
        "ppoll" =>              ("xixx",   |k, a| k.ppoll(a)),
        "select" | "_newselect" => ("ixxxx",  |k, a| k.select(a)),
        "pselect6" =>           ("ixxxxx", |k, a| k.pselect(a)),

        // Paths
        "openat" =>             ("isxo",   |k, a| k.open((a.int(0), a[1]), a.uint(2), a.uint(3))),
        "open" =>               ("sxo",    |k, a| k.open((CWD, a[0]), a.uint(1), a.uint(2))),
        "creat" =>              ("so",     |k, a| k.open((CWD, a[0]), WRITE_ONLY | CREATE | TRUNCATE, a.uint(1))),
        "fstatat64" =>          ("isxx",   |k, a| k.stat((a.int(0), a[1]), a.uint(3), a[2], Status::longs)),
        "stat64" =>             ("sx",     |k, a| k.stat((CWD, a[0]), 0, a[1], Status::longs)),
        "lstat64" =>            ("sx",     |k, a| k.stat((CWD, a[0]), NO_FOLLOW, a[1], Status::longs)),
        "stat" =>               ("sx",     |k, a| k.stat((CWD, a[0]), 0, a[1], Status::old_longs)),
        "lstat" =>              ("sx",     |k, a| k.stat((CWD, a[0]), NO_FOLLOW, a[1], Status::old_longs)),
        "faccessat" =>          ("iso",    |k, a| k.access((a.int(0), a[1]), a.uint(2), 0)),
        "faccessat2" =>         ("isox",   |k, a| k.access((a.int(0), a[1]), a.uint(2), a.uint(3))),
        "access" =>             ("so",     |k, a| k.access((CWD, a[0]), a.uint(1), 0)),
        "readlinkat" =>         ("isxi",   |k, a| k.readlink((a.int(0), a[1]), a[2], a.int(3))),
        "readlink" =>           ("sxi",    |k, a| k.readlink((CWD, a[0]), a[1], a.int(2))),
        "mkdirat" =>            ("iso",    |k, a| k.mkdir((a.int(0), a[1]), a.uint(2))),
        "mkdir" =>              ("so",     |k, a| k.mkdir((CWD, a[0]), a.uint(1))),
        "unlinkat" =>           ("isx",    |k, a| k.unlink((a.int(0), a[1]), a.uint(2))),
        "unlink" =>             ("s",      |k, a| k.unlink((CWD, a[0]), 0)),
        "rmdir" =>              ("s",      |k, a| k.unlink((CWD, a[0]), REMOVE_DIRECTORY)),
        "renameat2" =>          ("isisx",  |k, a| k.rename((a.int(0), a[1]), (a.int(2), a[3]), a.uint(4))),
        "renameat" =>           ("isis",   |k, a| k.rename((a.int(0), a[1]), (a.int(2), a[3]), 0)),
        "rename" =>             ("ss",     |k, a| k.rename((CWD, a[0]), (CWD, a[1]), 0)),
        "linkat" =>             ("isisx",  |k, a| k.link((a.int(0), a[1]), (a.int(2), a[3]), a.uint(4))),
        "link" =>               ("ss",     |k, a| k.link((CWD, a[0]), (CWD, a[1]), 0)),
        "symlinkat" =>          ("sis",    |k, a| k.symlink(a[0], (a.int(1), a[2]))),
        "symlink" =>            ("ss",     |k, a| k.symlink(a[0], (CWD, a[1]))),
        "fchmodat" =>           ("iso",    |k, a| k.chmod((a.int(0), a[1]), a.uint(2))),
        "chmod" =>              ("so",     |k, a| k.chmod((CWD, a[0]), a.uint(1))),
        "utimensat" =>          ("isxx",   |k, a| k.utimensat((a.int(0), a[1]), a.uint(3))),
        "truncate" =>           ("sl",     |k, a| k.truncate(a[0], a[1])),
        "getcwd" =>             ("xl",     |k, a| k.getcwd(a[0], a[1])),
        "chdir" =>              ("s",      |k, a| k.chdir(a[0])),
        "fchdir" =>             ("i",      |k, a| k.fchdir(a.int(0))),
        "umask" =>              ("o",      |k, a| Ok(std::mem::replace(&mut k.files.umask, a.uint(0) & 0o777).into())),
        _ => return None,
    };
    Some(entry)
}

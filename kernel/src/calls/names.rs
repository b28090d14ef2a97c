//! The names of sparc64 Linux's system calls.

use std::sync::LazyLock;

/// By number from 0; a dash stands for a number that has no call.
const NAMES: &str = "
    restart_syscall exit fork read write open close wait4 creat link unlink execv chdir chown
    mknod chmod lchown brk perfctr lseek getpid capget capset setuid getuid vmsplice ptrace
    alarm sigaltstack pause utime - - access nice - sync kill stat sendfile lstat dup pipe times
    - umount2 setgid getgid signal geteuid getegid acct memory_ordering - ioctl reboot - symlink
    readlink execve umask chroot fstat fstat64 getpagesize msync vfork pread64 pwrite64 - - mmap
    - munmap mprotect madvise vhangup - mincore getgroups setgroups getpgrp - setitimer - swapon
    getitimer - sethostname - dup2 - fcntl select - fsync setpriority socket connect accept
    getpriority rt_sigreturn rt_sigaction rt_sigprocmask rt_sigpending rt_sigtimedwait
    rt_sigqueueinfo rt_sigsuspend setresuid getresuid setresgid getresgid - recvmsg sendmsg -
    gettimeofday getrusage getsockopt getcwd readv writev settimeofday fchown fchmod recvfrom
    setreuid setregid rename truncate ftruncate flock lstat64 sendto shutdown socketpair mkdir
    rmdir utimes stat64 sendfile64 getpeername futex gettid getrlimit setrlimit pivot_root prctl
    pciconfig_read pciconfig_write getsockname inotify_init inotify_add_watch poll getdents64 -
    inotify_rm_watch statfs fstatfs umount sched_set_affinity sched_get_affinity getdomainname
    setdomainname utrap_install quotactl set_tid_address mount ustat setxattr lsetxattr
    fsetxattr getxattr lgetxattr getdents setsid fchdir fgetxattr listxattr llistxattr
    flistxattr removexattr lremovexattr sigpending query_module setpgid fremovexattr tkill
    exit_group uname init_module personality remap_file_pages epoll_create epoll_ctl epoll_wait
    ioprio_set getppid sigaction sgetmask ssetmask sigsuspend oldlstat uselib readdir readahead
    socketcall syslog lookup_dcookie fadvise64 fadvise64_64 tgkill waitpid swapoff sysinfo ipc
    sigreturn clone ioprio_get adjtimex sigprocmask create_module delete_module get_kernel_syms
    getpgid bdflush sysfs afs_syscall setfsuid setfsgid _newselect - splice stime statfs64
    fstatfs64 _llseek mlock munlock mlockall munlockall sched_setparam sched_getparam
    sched_setscheduler sched_getscheduler sched_yield sched_get_priority_max
    sched_get_priority_min sched_rr_get_interval nanosleep mremap _sysctl getsid fdatasync
    nfsservctl sync_file_range clock_settime clock_gettime clock_getres clock_nanosleep
    sched_getaffinity sched_setaffinity timer_settime timer_gettime timer_getoverrun
    timer_delete timer_create vserver io_setup io_destroy io_submit io_cancel io_getevents
    mq_open mq_unlink mq_timedsend mq_timedreceive mq_notify mq_getsetattr waitid tee add_key
    request_key keyctl openat mkdirat mknodat fchownat futimesat fstatat64 unlinkat renameat
    linkat symlinkat readlinkat fchmodat faccessat pselect6 ppoll unshare set_robust_list
    get_robust_list migrate_pages mbind get_mempolicy set_mempolicy kexec_load move_pages getcpu
    epoll_pwait utimensat signalfd timerfd_create eventfd fallocate timerfd_settime
    timerfd_gettime signalfd4 eventfd2 epoll_create1 dup3 pipe2 inotify_init1 accept4 preadv
    pwritev rt_tgsigqueueinfo perf_event_open recvmmsg fanotify_init fanotify_mark prlimit64
    name_to_handle_at open_by_handle_at clock_adjtime syncfs sendmmsg setns process_vm_readv
    process_vm_writev kern_features kcmp finit_module sched_setattr sched_getattr renameat2
    seccomp getrandom memfd_create bpf execveat membarrier userfaultfd bind listen setsockopt
    mlock2 copy_file_range preadv2 pwritev2 statx io_pgetevents pkey_mprotect pkey_alloc
    pkey_free rseq - - - - - - - - - - - - - - - - - - - - - - - - - - semtimedop semget semctl
    shmget shmctl shmat shmdt msgget msgsnd msgrcv msgctl - - - - - - - - - - - - - - - - - - -
    - - pidfd_send_signal io_uring_setup io_uring_enter io_uring_register open_tree move_mount
    fsopen fsconfig fsmount fspick pidfd_open clone3 close_range openat2 pidfd_getfd faccessat2
    process_madvise epoll_pwait2 mount_setattr quotactl_fd landlock_create_ruleset
    landlock_add_rule landlock_restrict_self - process_mrelease futex_waitv
    set_mempolicy_home_node";

/// The name of a call, if the number has one.
pub fn name(number: u64) -> Option<&'static str> {
    static TABLE: LazyLock<Vec<&str>> = LazyLock::new(|| NAMES.split_whitespace().collect());
    TABLE.get(usize::try_from(number).ok()?).copied().filter(|&name| name != "-")
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_number_has_the_name_that_the_linux_headers_give_it() {
        let mut compiler = std::process::Command::new("sparc64-linux-gnu-gcc");
        compiler.args(["-dM", "-E", "-include", "asm/unistd.h", "-xc", "/dev/null"]);
        let macros = String::from_utf8(compiler.output().unwrap().stdout).unwrap();
        let calls = macros.lines().filter_map(|line| {
            let (name, number) = line.strip_prefix("#define __NR_")?.split_once(' ')?;
            Some((name, number.parse().ok().filter(|&number| number <= 450)?))
        });
        let checked = calls.inspect(|&(name, number)| assert_eq!(super::name(number), Some(name)));
        assert!(checked.count() > 300);
    }
}

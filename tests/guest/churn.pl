# churn.pl DIR SHARED
#
# Holds a lock on a range of DIR/journal and repeats operations that fail if they are lost or run
# twice, until SHARED/stop exists. Any error ends it. Each round's duration goes to SHARED/rounds.
use strict;
use warnings;
use Fcntl;
use IO::Handle;
use Time::HiRes qw(clock_gettime CLOCK_MONOTONIC);

my ($dir, $shared) = @ARGV;
open(my $rounds, '>', "$shared/rounds") or die "rounds: $!";
$rounds->autoflush;
sysopen(my $journal, "$dir/journal", O_RDWR | O_CREAT | O_APPEND) or die "open: $!";
my $range = pack('s s x4 q q i x4', F_WRLCK, 0, 0, 1 << 20, 0);
fcntl($journal, F_SETLK, $range) or die "lock: $!";

for (my $round = 1; !-e "$shared/stop"; $round++) {
    my $start = clock_gettime(CLOCK_MONOTONIC);
    mkdir("$dir/new$round") or die "mkdir $round: $!";
    rename("$dir/new$round", "$dir/old$round") or die "rename $round: $!";
    rmdir("$dir/old$round") or die "rmdir $round: $!";
    sysopen(my $file, "$dir/file$round", O_WRONLY | O_CREAT | O_EXCL) or die "create $round: $!";
    close($file) or die "close $round: $!";
    unlink("$dir/file$round") or die "unlink $round: $!";
    syswrite($journal, "$round\n") or die "append $round: $!";
    $journal->sync or die "fsync $round: $!";
    printf $rounds "%.4f\n", clock_gettime(CLOCK_MONOTONIC) - $start;
}
close($journal) or die "close: $!";

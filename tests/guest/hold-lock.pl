# hold-lock.pl FILE MARK
#
# Waits for a write lock on all of FILE, makes MARK, and holds the lock until MARK is removed.
use strict;
use warnings;
use Fcntl;

my ($path, $mark) = @ARGV;
sysopen(my $file, $path, O_RDWR | O_CREAT) or die "open: $!";
my $range = pack('s s x4 q q i x4', F_WRLCK, 0, 0, 0, 0);
fcntl($file, F_SETLKW, $range) or die "lock: $!";
open(my $made, '>', $mark) or die "mark: $!";
select(undef, undef, undef, 0.2) while -e $mark;
close($file) or die "close: $!";

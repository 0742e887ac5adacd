# try-lock.pl FILE OFFSET
#
# Asks once for a write lock on one byte, and prints "granted" or "refused".
use strict;
use warnings;
use Fcntl;

my ($path, $offset) = @ARGV;
sysopen(my $file, $path, O_RDWR) or die "open: $!";
my $range = pack('s s x4 q q i x4', F_WRLCK, 0, $offset, 1, 0);
my $granted = fcntl($file, F_SETLK, $range);
$granted or $!{EAGAIN} or die "lock: $!";
print $granted ? "granted\n" : "refused\n";

package accounts

import "strings"

// DefaultBait returns the names that guessers try everywhere, and that no person has as their own: those of
// administrators, of the accounts that systems and devices come with, and of services.
func DefaultBait() []string {
	return strings.Fields(`
		root toor admin administrator admin1 sysadmin superuser supervisor operator manager
		default guest demo test test1 testuser tester user user1 support service system temp
		ubnt pi raspberry cisco mikrotik vagrant
		oracle postgres mysql mongodb redis elastic elasticsearch hadoop db2inst1
		tomcat weblogic jboss jenkins nagios zabbix www www-data apache nginx
		ftp ftpuser nobody bin daemon adm sync
		minecraft steam teamspeak ts3`)
}

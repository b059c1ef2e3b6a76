<?php
// Writes a session and opens it again, with the handler that php.ini names.

session_id('greeting');
session_start();
$_SESSION['text'] = 'hello';
session_write_close();

$_SESSION = [];
session_start();
echo $_SESSION['text'], "\n";

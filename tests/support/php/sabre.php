<?php
// sabre/dav on a folder, for `php -S`. SABRE_PLUGIN chooses "patch", "chunks" or neither.

use Sabre\DAV;

error_reporting(E_ERROR);
require '/usr/share/php/Sabre/autoload.php';
require __DIR__ . '/chunking.php';

class OneUser extends DAV\Auth\Backend\AbstractBasic
{
    protected function validateUserPass($user, $password)
    {
        return "$user:$password" === getenv('SABRE_LOGIN');
    }
}

$folder = getenv('SABRE_FOLDER');
$plugin = getenv('SABRE_PLUGIN');
$root = $plugin === 'patch' ? new DAV\FSExt\Directory($folder) : new DAV\FS\Directory($folder);
$server = new DAV\Server($root);
$server->setBaseUri('/');
$server->addPlugin(new DAV\Auth\Plugin(new OneUser(), 'files'));
if ($plugin === 'patch') {
    $server->addPlugin(new DAV\PartialUpdate\Plugin());
} elseif ($plugin === 'chunks') {
    $server->addPlugin(new Chunking($folder));
}
$server->exec();
